//! What a client's bytes mean must not depend on how they are cut.

use bytes::BytesMut;

use super::{framing::Framing, request::HeadReader};

/// Reads `data` whole, and in pieces of several sizes. Panics if the outcomes differ.
pub(crate) fn client_bytes(data: &[u8]) -> Vec<String> {
    let whole = read(data, usize::MAX);
    for size in [1, 2, 7, 64] {
        assert_eq!(read(data, size), whole, "in pieces of {size}");
    }
    whole
}

/// Each request as `METHOD TARGET BODY`, and then the error that ends them, if one does.
fn read(data: &[u8], piece_size: usize) -> Vec<String> {
    let mut heads = HeadReader::within(20, 100, 3);
    let mut input = BytesMut::new();
    let mut requests = Vec::<Vec<u8>>::new();
    let mut body = Framing::Sized(0);
    let take = |piece: &[u8]| -> Result<(), String> {
        input.extend_from_slice(piece);
        loop {
            if let Some(piece) = body.read(&mut input).map_err(|error| error.to_string())? {
                requests.last_mut().into_iter().for_each(|request| request.extend(&piece));
            } else if body.is_complete()
                && let Some(head) = heads.read(&mut input).map_err(|error| error.to_string())?
            {
                requests.push(format!("{} {} ", head.parts.method, head.parts.uri).into());
                body = head.framing.unwrap_or(body);
            } else {
                return Ok(());
            }
        }
    };
    let error = data.chunks(piece_size).try_for_each(take).err();
    requests
        .iter()
        .map(|request| String::from_utf8_lossy(request).into_owned())
        .chain(error)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const CHUNKED: &str = "PUT / HTTP/1.1\r\ntransfer-encoding: Chunked\r\n\r\n";

    #[track_caller]
    fn assert_ends_in(text: &str, cause: &str) {
        let outcome = client_bytes(format!("{text}GET /smuggled HTTP/1.1\r\n\r\n").as_bytes());
        assert!(outcome.last().unwrap().contains(cause), "{text:?} gave {outcome:?}");
    }

    #[test]
    fn a_body_that_looks_like_a_head_is_only_a_body() {
        let inner = "GET /inner HTTP/1.1\r\n\r\n";
        let sized = format!("PUT / HTTP/1.1\r\nContent-Length: {}\r\n\r\n{inner}", inner.len());
        let chunked = format!("{CHUNKED}{:x} ;a\r\n{inner}\r\n00\r\nA: b\r\n\r\n", inner.len());
        let all = format!("\r\n{sized}{chunked}\r\n\nGET /last HTTP/1.0\n\n");
        let put = format!("PUT / {inner}");
        assert_eq!(client_bytes(all.as_bytes()), [&put, &put, "GET /last "]);
    }

    #[test]
    fn each_limit_names_itself() {
        assert_ends_in(&format!("GET /{}", "a".repeat(80)), "url_length");
        assert_ends_in(&format!("GET / HTTP/1.1\r\nA: {}", "a".repeat(100)), "header_size");
        assert_ends_in(&format!("GET / HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(3)), "smuggled");
        assert_ends_in(&format!("GET / HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(4)), "header_count");
    }

    #[test]
    fn a_head_that_could_be_read_in_two_ways_is_refused() {
        for (fields, cause) in [
            ("Content-Length: 1\r\nContent-Length: 2", "ambiguous"),
            ("Content-Length: 0\r\nTransfer-Encoding: chunked", "ambiguous"),
            ("Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked", "ambiguous"),
            ("Transfer-Encoding: gzip, chunked", "ambiguous"),
            ("Transfer-Encoding: identity", "ambiguous"),
            ("Content-Length: +1", "ambiguous"),
            ("Content-Length: 1, 1", "ambiguous"),
            ("Content-Length:", "ambiguous"),
            ("Content-Length: 18446744073709551616", "ambiguous"),
            ("Content-Length : 1", "not valid"),
            ("A: b\r\n Content-Length: 1", "not valid"),
            ("A: b\rContent-Length: 1", "not valid"),
            ("A: \0", "not valid"),
        ] {
            assert_ends_in(&format!("PUT / HTTP/1.1\r\n{fields}\r\n\r\n"), cause);
        }
        assert_ends_in(&CHUNKED.replace("1.1", "1.0"), "ambiguous");
        assert_ends_in("GET / HTTP/1.2\r\n\r\n", "not valid");
        assert_ends_in("\x16\x03\x01", "does not begin with a method");
    }

    #[test]
    fn chunks_that_could_be_read_in_two_ways_are_refused() {
        for (chunks, cause) in [
            ("\r\n", "size"),
            ("+1\r\na\r\n", "size"),
            ("0x1\r\na\r\n", "size"),
            ("1 1\r\na\r\n", "size"),
            ("10000000000000001\r\na\r\n", "size"),
            ("1\na\r\n", "CR LF"),
            ("1;a\nb\r\n", "CR LF"),
            ("1;a\rb\r\n", "CR LF"),
            ("1\r\na\n", "CR LF"),
            ("1\r\nab\r\n", "longer"),
            ("0\r\nA: b\n\r\n", "CR LF"),
            (&format!("1;{}", "a".repeat(5000)), "too long"),
            (&format!("0\r\n{}", "A: b\r\n".repeat(101)), "trailers"),
        ] {
            assert_ends_in(&format!("{CHUNKED}{chunks}"), cause);
        }
    }
}
