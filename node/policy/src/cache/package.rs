//! Telling a package from the notice or the sign-in page that an origin sends in its place.

use http::{HeaderMap, header};

use super::fields;

/// Files with these endings are never text.
const ARCHIVES: &[&str] = &[
    ".aar",
    ".bz2",
    ".ckpt",
    ".conda",
    ".crate",
    ".ddeb",
    ".deb",
    ".drpm",
    ".ear",
    ".egg",
    ".exe",
    ".gguf",
    ".gz",
    ".h5",
    ".jar",
    ".msi",
    ".onnx",
    ".parquet",
    ".pt",
    ".rpm",
    ".safetensors",
    ".tar",
    ".tgz",
    ".udeb",
    ".war",
    ".whl",
    ".xz",
    ".zip",
    ".zst",
    "/download",
];
/// And these are always plain text, with at least a name in them.
const DESCRIPTIONS: &[&str] = &[".dsc", ".metadata"];
const PAGE_OPENINGS: [&str; 6] = ["<!doctype html", "<html", "<head", "<body", "<title", "<h1"];
/// As much as a browser looks at (WHATWG MIME Sniffing §5.2).
const SNIFFED: usize = 1445;

/// Whether a successful response can be the file at `path`.
///
/// `start` is the beginning of its body, if that is at hand.
pub fn can_be_package(path: &str, headers: &HeaderMap, start: Option<&[u8]>) -> bool {
    // A Hugging Face repository may hold any file, and the Hub names the commit of each.
    if headers.contains_key("x-repo-commit") {
        return true;
    }
    let is_one_of = |endings: &[&str]| endings.iter().any(|ending| path.ends_with(ending));
    let Some(start) = readable(headers, start) else { return !is_labelled_page(headers) };
    if is_binary(start) {
        return true;
    }
    let kind = media_type(headers);
    let is_data_or_empty = kind.ends_with("json") || kind.ends_with("xml") || start.is_empty();
    let is_other_text = (is_one_of(ARCHIVES) && (is_data_or_empty || kind.starts_with("text/")))
        || (is_one_of(DESCRIPTIONS) && is_data_or_empty);
    !(is_labelled_page(headers) || opens_as_page(start) || is_other_text)
        && opens_as_named(path, start)
}

/// The same for the answer to a `HEAD`. With no body to go by, a label is believed.
pub fn head_can_be_package(path: &str, headers: &HeaderMap) -> bool {
    let kind = media_type(headers);
    let is_text = kind.starts_with("text/") || kind.ends_with("json") || kind.ends_with("xml");
    let is_archive = ARCHIVES.iter().any(|ending| path.ends_with(ending));
    headers.contains_key("x-repo-commit")
        || (fields::content_length(headers) != Some(0) && !(is_archive && is_text))
}

/// Whether a text file of Maven or Go begins as its name promises.
fn opens_as_named(path: &str, start: &[u8]) -> bool {
    let text = start.strip_prefix(b"\xef\xbb\xbf").unwrap_or(start).trim_ascii_start();
    let is_module_file = path.contains("/@v/");
    let opens_with = |openings: &[&str]| openings.iter().any(|it| text.starts_with(it.as_bytes()));
    let has = |word: &str| text.windows(word.len()).any(|part| part == word.as_bytes());
    match path.rsplit('.').next().unwrap_or_default() {
        "pom" => opens_with(&["<"]) || text.contains(&0),
        "module" => has("formatVersion"),
        "asc" if path.ends_with(".jar.asc") || path.ends_with(".pom.asc") => has("-----BEGIN PGP"),
        "info" if is_module_file => has("\"Version\"") || has("\"Time\"") || has("\"version\""),
        "mod" if is_module_file => {
            opens_with(&["module", "//", "go", "require", "replace", "exclude", "retract", "tool"])
        }
        // Some tools put the file's name before its checksum.
        "md5" | "sha1" | "sha256" | "sha512" => {
            text.split(|byte| !byte.is_ascii_hexdigit()).any(|digits| digits.len() >= 32)
        }
        _ => true,
    }
}

/// Whether a response is labelled HTML, and its body shows that it is not.
pub fn is_mislabelled_as_page(headers: &HeaderMap, start: Option<&[u8]>) -> bool {
    is_labelled_page(headers) && readable(headers, start).is_some_and(is_binary)
}

/// Compressed, a page looks as binary as any package.
fn readable<'a>(headers: &HeaderMap, start: Option<&'a [u8]>) -> Option<&'a [u8]> {
    let is_plain = headers.get(header::CONTENT_ENCODING).is_none_or(|coding| coding == "identity");
    start.filter(|_| is_plain).map(|start| &start[..start.len().min(SNIFFED)])
}

fn media_type(headers: &HeaderMap) -> String {
    let field = headers.get(header::CONTENT_TYPE).map(|value| value.as_bytes()).unwrap_or_default();
    let kind = field.split(|&byte| byte == b';').next().unwrap_or_default();
    String::from_utf8_lossy(kind.trim_ascii()).to_ascii_lowercase()
}

pub fn is_labelled_page(headers: &HeaderMap) -> bool {
    matches!(media_type(headers).as_str(), "text/html" | "application/xhtml+xml")
}

fn opens_as_page(start: &[u8]) -> bool {
    let text = start.strip_prefix(b"\xef\xbb\xbf").unwrap_or(start).trim_ascii_start();
    let opens_with = |opening: &str| {
        text.get(..opening.len()).is_some_and(|text| text.eq_ignore_ascii_case(opening.as_bytes()))
    };
    PAGE_OPENINGS.into_iter().any(opens_with)
}

/// WHATWG MIME Sniffing §7.1. A Debian package starts with lines of text, so it is known by name.
fn is_binary(start: &[u8]) -> bool {
    let is_utf16 = start.starts_with(b"\xff\xfe") || start.starts_with(b"\xfe\xff");
    let is_control = |byte: &u8| matches!(byte, 0x00..=0x08 | 0x0b | 0x0e..=0x1a | 0x1c..=0x1f);
    start.starts_with(b"!<arch>\n") || (!is_utf16 && start.iter().any(is_control))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_file_of_maven_or_go_must_begin_as_its_name_promises() {
        for (path, start) in [
            ("/a.pom", "\u{feff}\n<?xml"),
            ("/a.module", "{\n  \"formatVersion\": \"1.1\""),
            ("/a.jar.asc", "-----BEGIN PGP SIGNATURE-----"),
            ("/a.jar.md5", "MD5 (a.jar) = 0123456789abcdef0123456789abcdef"),
            ("/m/@v/v1.0.0.info", "{\"Version\":\"v1.0.0\"}"),
            ("/m/@v/v1.0.0.mod", "// Deprecated\nmodule m"),
        ] {
            let judge =
                |start: &str| can_be_package(path, &HeaderMap::new(), Some(start.as_bytes()));
            assert!(judge(start), "{path}");
            assert!(!["", "Back soon", "{\"error\":1}"].into_iter().any(judge), "{path}");
        }
    }
}
