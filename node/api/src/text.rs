//! Text as people save it, and as terminals should show it.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

/// Reads a text file of at most `limit` bytes. See [`decode`].
pub fn read(path: &Path, limit: u64) -> io::Result<String> {
    read_from(File::open(path)?, limit)
}

pub fn read_from(source: impl Read, limit: u64) -> io::Result<String> {
    let mut bytes = Vec::new();
    source.take(limit + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit {
        return Err(io::Error::other(format!("it is larger than {}", crate::ByteSize(limit))));
    }
    decode(&bytes).map_err(io::Error::other)
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark. Every kind of line end becomes `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, odd) = bytes.as_chunks();
        let text = String::from_utf16(&units.iter().copied().map(unit).collect::<Vec<_>>());
        text.ok().filter(|_| odd.is_empty()).ok_or("it is not valid UTF-16; save it as UTF-8")
    };
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let valid = &bytes[..error.utf8_error().valid_up_to()];
            let line = 1 + valid.iter().filter(|&&byte| byte == b'\n').count();
            format!("line {line} is not valid UTF-8; save the file as UTF-8")
        })?,
    };
    if text.contains('\0') {
        return Err("it holds NUL bytes, as UTF-16 or binary data does; save it as UTF-8".into());
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Escapes the characters that a terminal would obey and not show.
pub fn printable(text: &str) -> String {
    let obeyed =
        |c: char| c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars()
        .map(|c| if obeyed(c) { c.escape_default().to_string() } else { c.into() })
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_encodings_and_line_ends_make_no_difference() {
        let utf16 =
            |unit: fn(u16) -> [u8; 2]| "\u{feff}é\r\nb".encode_utf16().flat_map(unit).collect();
        let files: [Vec<u8>; 4] = [
            "\u{feff}é\nb".into(),
            "é\rb".into(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ];
        for file in files {
            assert_eq!(decode(&file).unwrap(), "é\nb");
        }
    }

    #[test]
    fn an_unmarked_encoding_is_refused_with_its_cause() {
        assert!(decode(b"a\ncaf\xe9").unwrap_err().contains("line 2"));
        assert!(decode(b"a\0b\0").unwrap_err().contains("UTF-16"));
    }

    #[test]
    fn escape_sequences_are_shown_and_not_obeyed() {
        assert_eq!(printable("é\x1b[2J\n"), "é\\u{1b}[2J\\n");
    }
}
