//! Taking URLs and request targets apart.

use std::borrow::Cow;

use http::Uri;
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

/// How the target of a link to another host starts.
pub(crate) const LINKED: &str = "/_shoal/";

/// What clients and servers leave unescaped, although a URL may not have it. Bytes beyond ASCII too.
const ILLEGAL: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// RFC 3986 §2.3.
pub(crate) const ALL_BUT_UNRESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Makes a legal URL of one that is merely careless, as browsers do.
pub(crate) fn escape(url: &[u8]) -> Cow<'_, str> {
    percent_encode(url, ILLEGAL).into()
}

/// A request target without its query.
pub(crate) fn path_of(target: &str) -> &str {
    target.split_once('?').map_or(target, |(path, _)| path)
}

/// The path as an origin may understand it: decoded, and without empty or `.` segments.
pub(crate) fn plain_path(target: &str) -> Cow<'_, str> {
    let path = percent_decode_str(path_of(target)).decode_utf8_lossy();
    if !path.contains("//") && !path.contains("/.") {
        return path;
    }
    let is_dot = |segment: &str| segment.split(';').next() == Some(".");
    let segments = path.split('/').filter(|segment| !segment.is_empty() && !is_dot(segment));
    let mut plain: String = segments.flat_map(|segment| ["/", segment]).collect();
    if path.rsplit('/').next().is_some_and(|last| last.is_empty() || is_dot(last)) {
        plain.push('/');
    }
    plain.into()
}

/// RFC 3986 §6.2.2.3, for `.` alone.
pub(crate) fn without_dot_segments(target: Cow<'_, str>) -> Cow<'_, str> {
    let (path, query) = target.split_at(path_of(&target).len());
    if !path.contains("/./") {
        return target;
    }
    let kept: Vec<_> = path.split('/').filter(|segment| *segment != ".").collect();
    let last_slash = if path.ends_with("/.") { "/" } else { "" };
    format!("{}{last_slash}{query}", kept.join("/")).into()
}

/// The case of an escape means nothing (RFC 3986 §6.2.2.1). The query stays as it is.
pub(crate) fn with_lowercase_escapes(target: &str) -> String {
    let mut lowered = target.to_owned();
    for (at, _) in path_of(target).match_indices('%') {
        let is_hex = |digits: &&mut str| digits.bytes().all(|byte| byte.is_ascii_hexdigit());
        if let Some(digits) = lowered.get_mut(at + 1..at + 3).filter(is_hex) {
            digits.make_ascii_lowercase();
        }
    }
    lowered
}

/// Whether an origin might resolve the path to one outside the place that it seems to name.
pub(crate) fn climbs(path: &str) -> bool {
    let path = percent_decode_str(path).decode_utf8_lossy();
    path.split(['/', '\\']).any(|segment| segment.split(';').next() == Some(".."))
}

/// The names and values in a target's query.
pub(crate) fn query_fields(target: &str) -> impl Iterator<Item = (&str, &str)> {
    let query = target.split_once('?').map_or("", |(_, query)| query);
    let fields = query.split('&').filter(|field| !field.is_empty());
    fields.map(|field| field.split_once('=').unwrap_or((field, "")))
}

/// What is left of `target` below the path `base`, which ends at a segment's end.
pub(crate) fn below<'a>(base: &str, target: &'a str) -> Option<Cow<'a, str>> {
    match target.strip_prefix(base)? {
        rest if rest.starts_with('/') => Some(rest.into()),
        rest if rest.is_empty() || rest.starts_with('?') => Some(format!("/{rest}").into()),
        _ => None,
    }
}

/// The scheme, the authority and the rest of an absolute HTTP URL.
pub(crate) fn split_url(url: &str) -> Option<(&str, &str, &str)> {
    let (scheme, rest) = url.split_once("://").filter(|(s, _)| matches!(*s, "http" | "https"))?;
    let (host, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_.:[]".contains(c);
    (!host.is_empty() && host.chars().all(plain)).then_some((scheme, host, path))
}

/// The URL that `reference` names, as seen from `base` (RFC 3986 §5.2).
pub(crate) fn resolve(base: &Uri, reference: &str) -> Option<Uri> {
    let reference = reference.split('#').next()?;
    let scheme = base.scheme_str()?;
    let authority = base.authority()?;
    let has_scheme = reference.split(['/', '?']).next()?.ends_with(':');
    let url = match reference.as_bytes() {
        _ if has_scheme => reference.to_owned(),
        [b'/', b'/', ..] => format!("{scheme}:{reference}"),
        [b'/', ..] => format!("{scheme}://{authority}{reference}"),
        [] | [b'?', ..] => format!("{scheme}://{authority}{}{reference}", base.path()),
        _ => {
            let mut folder = base.path().rsplit_once('/')?.0;
            let mut rest = reference;
            while let Some((step @ ("." | ".."), below)) = rest.split_once('/') {
                let parent = folder.rsplit_once('/').map_or("", |(parent, _)| parent);
                folder = if step == ".." { parent } else { folder };
                rest = below;
            }
            format!("{scheme}://{authority}{folder}/{rest}")
        }
    };
    url.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_base_path_ends_at_the_end_of_a_segment() {
        for (target, rest) in [
            ("/debian/pool", Some("/pool")),
            ("/debian", Some("/")),
            ("/debian?x", Some("/?x")),
            ("/debian-security/pool", None),
            ("/ubuntu", None),
        ] {
            assert_eq!(below("/debian", target).as_deref(), rest, "{target}");
        }
    }

    #[test]
    fn a_dot_segment_changes_nothing() {
        for (target, sent, matched) in [
            ("/repo/././Packages?a=/./", "/repo/Packages?a=/./", "/repo/Packages"),
            ("/./a/.", "/a/", "/a/"),
            ("/%2e//a/.;x/.b", "/%2e//a/.;x/.b", "/a/.b"),
        ] {
            assert_eq!(without_dot_segments(target.into()), sent);
            assert_eq!(plain_path(target), matched);
        }
    }

    #[test]
    fn only_plain_http_urls_are_split() {
        for (url, parts) in [
            ("https://a:8/b?c", Some(("https", "a:8", "/b?c"))),
            ("http://a", Some(("http", "a", ""))),
            ("ftp://a/b", None),
            ("http://user@a/b", None),
            ("http:///b", None),
        ] {
            assert_eq!(split_url(url), parts, "{url}");
        }
    }

    #[test]
    fn references_resolve_against_the_request() {
        let base = "https://a/b/c/d?q".parse().unwrap();
        for (reference, url) in [
            ("http://x/y", "http://x/y"),
            ("//x/y", "https://x/y"),
            ("/y#top", "https://a/y"),
            ("?r", "https://a/b/c/d?r"),
            ("e?u=http://x", "https://a/b/c/e?u=http://x"),
            ("./../../../e", "https://a/e"),
        ] {
            assert_eq!(resolve(&base, reference).unwrap(), url);
        }
    }
}
