//! Taking URLs and request targets apart. Nothing here decodes them.

use std::borrow::Cow;

use http::Uri;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

/// How the target of a link to another host starts.
pub(crate) const LINKED: &str = "/_shoal/";

/// What clients and servers leave unescaped, although a URL may not have it. Bytes beyond ASCII too.
const ILLEGAL: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// Makes a legal URL of one that is merely careless, as browsers do.
pub(crate) fn escape(url: &[u8]) -> Cow<'_, str> {
    percent_encode(url, ILLEGAL).into()
}

/// A request target without its query.
pub(crate) fn path_of(target: &str) -> &str {
    target.split_once('?').map_or(target, |(path, _)| path)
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
