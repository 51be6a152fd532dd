//! Every form of trace, and bad ones.

use std::io::Write;

use serde_json::json;

use crate::{Lab, number};

const SIMULATE: &str = "simulate trace --capacity 150 --policy lru";
/// With room for one object, only the second `a` is a hit. In the order written, none would be.
const REQUESTS: [(u32, &str); 4] = [(1, "/a,x"), (3, "/é"), (2, "/a,x"), (4, "/a,x")];

fn lines(header: &str, line: impl Fn(u32, &str) -> String) -> String {
    REQUESTS.iter().fold(header.to_owned(), |text, &(second, key)| text + &line(second, key) + "\n")
}

#[test]
fn every_format_packing_and_encoding_gives_the_same_result() {
    let csv = lines("time,key,size\n", |s, key| format!("{s},\"{key}\",100"));
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all(csv.as_bytes()).unwrap();
    let texts = [
        lines("", |s, key| {
            format!(r#"h - - [01/Aug/1995:00:00:0{s} -0400] "GET {key} HTTP/1.0" 200 100"#)
        }),
        lines("", |s, key| {
            format!(
                r#"site:80 ::1 - me [01/Aug/1995:0{s}:00:0{s} +0{s}00] "GET {key} HTTP/2.0" 200 100 "-" "a \"b\" 1""#
            )
        }),
        lines("", |s, key| {
            json!({"time": format!("2026-01-01T00:00:0{s}.000Z"), "client": "::1", "method": "GET", "target": key, "status": 200, "bytes": 100}).to_string()
        }),
        lines("", |s, key| {
            format!(
                "128653630{s}.586    921 10.0.0.1 TCP_MISS/200 100 GET http://h{key} - DIRECT/h text/html"
            )
        }),
        lines("", |s, key| {
            format!("Mon Jan  1 00:00:0{s} 2001 1 h 100 {key} copy b _ o a me ftp 0 * c")
        }),
        lines("# exported\nBytes\tURL\tnote\tTimestamp\n\n", |s, key| {
            format!("100\t{key}\t\t2026-01-01 00:00:0{s}")
        }),
        format!("\u{feff}{}", csv.replace('\n', "\r\n")),
        csv.replace('\n', "\r"),
    ];
    let utf16 = format!("\u{feff}{csv}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin = csv.chars().map(|c| c as u8).collect();
    for trace in
        texts.map(String::into_bytes).into_iter().chain([utf16, latin, gzip.finish().unwrap()])
    {
        let result = Lab::with(&trace).json(SIMULATE);
        let figures = ["requests", "bytes", "miss_ratio"].map(|name| number(&result, name));
        assert_eq!(
            (figures, &result["trace"]["bad_lines"]),
            ([4.0, 400.0, 0.75], &json!(0)),
            "{}",
            trace.escape_ascii()
        );
    }
}

#[test]
fn bad_lines_are_named_and_a_file_that_is_mostly_bad_is_refused() {
    let result =
        Lab::with("time,key,size\n1,a,5\n2,b,lots\n3,c,5\n4,d,1,234\n5,e,5").json(SIMULATE);
    let named = result["trace"]["first_bad_lines"].to_string();
    assert!(
        named.contains(r#"line 3: \"lots\""#) && named.contains("line 5: it has 4 fields"),
        "{named}"
    );
    assert_eq!(number(&result, "requests"), 3.0);

    for (trace, cause) in [
        (&b""[..], "no requests"),
        (b"time,key\n1,a\n", "no column named any of size"),
        (b"1,a,5\n2,b,5\n", "nor a header"),
        (b"time,key,size\n01/02/2024,a,5\n", "is not a time"),
        (b"time,key,size\n1,a,0\n", "size above 0"),
        (b"t\0i\0m\0e\0", "NUL bytes"),
        (b"\x28\xb5\x2f\xfd", "zstd"),
        (b"\x1f\x8b\x08\0\0\0", "breaks off"),
    ] {
        let error = Lab::with(trace).run(SIMULATE).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn an_anonymized_trace_has_no_name_and_behaves_the_same() {
    let line = |s, key: &str| {
        format!(
            r#"alice.example - - [01/Aug/1995:00:00:0{s} -0400] "GET /secret{key}?token=hush HTTP/1.0" 200 100"#
        )
    };
    let lab = Lab::with(lines("", line));
    std::fs::write(lab.0.path().join("key"), "k".repeat(32)).unwrap();
    lab.run("anonymize trace --key-file key --output hidden").unwrap();
    let hidden = lab.read("hidden");

    assert!(["alice", "secret", "hush"].iter().all(|word| !hidden.contains(word)), "{hidden}");
    assert_eq!(hidden.matches('/').count(), 2 * REQUESTS.len());
    assert_eq!(lab.run("anonymize trace --key-file key").unwrap(), hidden);
    assert_ne!(lab.run("anonymize trace").unwrap(), hidden);
    assert_eq!(number(&lab.json(&SIMULATE.replace("trace", "hidden")), "miss_ratio"), 0.75);

    assert!(lab.run("anonymize key --output hidden").is_err());
    assert_eq!(lab.read("hidden"), hidden, "a failure leaves the old file");
}
