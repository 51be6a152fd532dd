//! Which writes spoil which reads, as the operator has declared.

use shoal_policy::invalidation::{Conflicts, TemplateError, WriteRule};

const READS: [&str; 3] = ["/books/{id}", "/reviews?book={id}", "/search?q={words}"];

fn conflicts(request: &str, same: &[&str], whole: &[&str]) -> Result<Conflicts, TemplateError> {
    let owned = |texts: &[&str]| texts.iter().map(|&text| text.to_owned()).collect::<Vec<_>>();
    let rule = WriteRule { request, same: &owned(same), whole: &owned(whole) };
    Conflicts::new(&owned(&READS), &[rule])
}

#[test]
fn a_write_spoils_the_reads_with_its_parameters_however_they_are_spelt() {
    let conflicts = conflicts("post /books/{id}/price", &READS[..2], &READS[2..]).unwrap();
    for (method, written, read, expected) in [
        ("POST", "/books/7/price", "/books/7", true),
        ("POST", "/books/7/price", "/books/70", false),
        ("POST", "/books/7/price", "/books/7/cover", false),
        ("POST", "/books/7/price?now", "//books/%37/?page=2", true),
        ("POST", "/books/7/price", "/reviews?page=2&book=7", true),
        ("POST", "/books/7/price", "/reviews?book=8", false),
        ("POST", "/books/a%20b/price", "/reviews?book=a+b", true),
        ("POST", "/books/7/price", "/search?q=anything", true),
        ("POST", "/books/7/title", "/books/7", false),
        ("PUT", "/books/7/price", "/books/7", false),
    ] {
        let spoilt = conflicts.write_tags(&method.parse().unwrap(), written);
        let is_spoilt = conflicts.read_tags(read).iter().any(|tag| spoilt.contains(tag));
        assert_eq!(is_spoilt, expected, "{method} {written}, then {read}");
    }
}

#[test]
fn a_malformed_template_is_refused() {
    for text in ["", "books/{id}", "/books/{id", "/books/{}", "/{id}.json", "/a b", "/a?b={c}d"] {
        let error = Conflicts::new(&[text.to_owned()], &[]).unwrap_err();
        assert_eq!(error, TemplateError::Malformed(text.into()));
    }
}

#[test]
fn a_write_must_have_an_unsafe_method() {
    for request in ["/books/{id}", "GET /books/{id}", "head /books", "POST"] {
        let error = conflicts(request, &[], &[]).unwrap_err();
        assert_eq!(error, TemplateError::NotAWrite(request.into()));
    }
}

#[test]
fn a_write_can_name_only_known_reads_and_its_own_parameters() {
    let write = || "POST /books".to_owned();
    assert_eq!(
        conflicts(&write(), &[], &["/films"]).unwrap_err(),
        TemplateError::UnknownRead { write: write(), read: "/films".into() }
    );
    assert_eq!(
        conflicts(&write(), &READS[..1], &[]).unwrap_err(),
        TemplateError::UnknownParameter {
            write: write(),
            read: READS[0].into(),
            name: "id".into()
        }
    );
    assert!(conflicts(&write(), &[], &READS[..1]).is_ok());
}
