//! The fields by which an origin tags a response, and invalidates tags.

use http::{HeaderMap, HeaderName};
use sfv::{List, ListEntry};

/// The tags of a response. `Surrogate-Key`, `Cache-Tag` and `Cache-Groups` share one name space.
pub fn response_tags(headers: &HeaderMap) -> Vec<String> {
    let mut tags = groups(headers, &HeaderName::from_static("cache-groups"));
    for (name, separators) in [("surrogate-key", &[' ', '\t'][..]), ("cache-tag", &[','])] {
        for line in headers.get_all(name) {
            tags.extend(split(&String::from_utf8_lossy(line.as_bytes()), separators));
        }
    }
    tags
}

/// The tags that the response to a write invalidates (RFC 9875 §3).
pub fn invalidated_tags(headers: &HeaderMap) -> Vec<String> {
    groups(headers, &HeaderName::from_static("cache-group-invalidation"))
}

/// A list of strings. One that is malformed is read leniently: to ignore it would lose purges.
fn groups(headers: &HeaderMap, name: &HeaderName) -> Vec<String> {
    let lines = headers.get_all(name).into_iter().map(|line| {
        let strings = sfv::Parser::new(line.as_bytes()).parse::<List>().ok().and_then(|list| {
            let string = |member: &ListEntry| match member {
                ListEntry::Item(item) => item.bare_item.as_string().map(|s| s.as_str().to_owned()),
                ListEntry::InnerList(_) => None,
            };
            list.iter().map(string).collect()
        });
        strings.unwrap_or_else(|| {
            split(&String::from_utf8_lossy(line.as_bytes()).replace('"', ""), &[','])
        })
    });
    lines.flatten().collect()
}

fn split(line: &str, separators: &[char]) -> Vec<String> {
    line.split(separators).map(str::trim).filter(|tag| !tag.is_empty()).map(String::from).collect()
}
