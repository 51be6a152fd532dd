//! Where a bucket is, and which key a request's target names.

use std::borrow::Cow;

use anyhow::{Result, ensure};
use percent_encoding::{AsciiSet, percent_decode_str, utf8_percent_encode};

use super::SCHEME;
use crate::message::url::{ALL_BUT_UNRESERVED, LINKED, climbs, path_of, query_fields};

const IN_KEY: &AsciiSet = &ALL_BUT_UNRESERVED.remove(b'/');

#[derive(Debug)]
pub(super) struct Location {
    pub(super) bucket: String,
    pub(super) bucket_url: String,
    /// Empty, or ending in a slash.
    pub(super) prefix: String,
}

impl Location {
    pub(super) fn new(origin: &str, endpoint: Option<&str>, region: &str) -> Result<Self> {
        let rest = origin.trim().strip_prefix(SCHEME).unwrap_or_default();
        let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        let is_plain = |text: &str| {
            !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        };
        ensure!(
            !bucket.contains('@'),
            "an origin's URL must not hold keys; put them in credentials_file"
        );
        ensure!(
            is_plain(bucket) && !climbs(rest),
            "the origin {origin:?} must be s3://BUCKET or s3://BUCKET/PREFIX; a server's address goes in s3_endpoint"
        );
        ensure!(is_plain(region), "{region:?} is not a region such as eu-west-1");
        let amazon = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
        let bucket_url = match endpoint {
            Some(endpoint) => format!("{}/{bucket}", endpoint.trim().trim_end_matches('/')),
            // Amazon's certificates do not cover a name with dots.
            None if bucket.contains('.') => format!("https://s3.{region}.{amazon}/{bucket}"),
            None => format!("https://{bucket}.s3.{region}.{amazon}"),
        };
        let prefix = match prefix.trim_end_matches('/') {
            "" => String::new(),
            folder => format!("{folder}/"),
        };
        Ok(Self { bucket: bucket.to_owned(), bucket_url, prefix })
    }

    /// The URL of what the site serves.
    pub(super) fn url(&self) -> String {
        self.bucket_url.clone() + &target_of(&self.prefix)
    }

    /// `None` if the path is not UTF-8, or might lead out of the prefix. A `+` stands for itself.
    pub(super) fn key_of(&self, target: &str) -> Option<String> {
        let path = Some(path_of(target)).filter(|path| !climbs(path))?;
        let path = percent_decode_str(path.strip_prefix('/')?).decode_utf8().ok()?;
        Some(format!("{}{path}", self.prefix))
    }
}

/// Without a query that means nothing to a bucket, which would only make another copy. A key that looks
/// like a rewritten link is escaped, unless the site `has_links`.
pub(crate) fn canonical_target(target: Cow<'_, str>, has_links: bool) -> Cow<'_, str> {
    let is_listing = query_fields(&target).any(|field| field == ("list-type", "2"));
    match target.starts_with(LINKED) {
        true if has_links => target,
        true => canonical_target(target.replacen('_', "%5F", 1).into(), has_links),
        false if is_listing || names_other_bytes(&target) || !target.contains('?') => target,
        false => path_of(&target).to_owned().into(),
    }
}

/// To ignore these fields would be to answer with other bytes than were asked for.
pub(super) fn names_other_bytes(target: &str) -> bool {
    query_fields(target).any(|(name, _)| matches!(name, "versionId" | "partNumber"))
}

/// The one spelling of a key that is signed, below the bucket's URL.
pub(super) fn target_of(key: &str) -> String {
    let target = format!("/{}", utf8_percent_encode(key, IN_KEY));
    // Or it would be taken for a link to another host.
    if target.starts_with(LINKED) { target.replacen('_', "%5F", 1) } else { target }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_is_in_the_host_name_only_at_amazon() {
        for (origin, endpoint, url) in [
            ("s3://b", None, "https://b.s3.eu-west-1.amazonaws.com/"),
            ("s3://b.c/a b/", None, "https://s3.eu-west-1.amazonaws.com/b.c/a%20b/"),
            ("s3://b/p", Some("http://store:9000/"), "http://store:9000/b/p/"),
        ] {
            assert_eq!(Location::new(origin, endpoint, "eu-west-1").unwrap().url(), url);
        }
        for origin in ["s3://", "s3://store:9000/b", "s3://key:secret@b", "s3://b/../c"] {
            let error = Location::new(origin, None, "eu-west-1").unwrap_err().to_string();
            assert!(!error.contains("secret"), "{error}");
        }
    }

    #[test]
    fn every_spelling_of_a_key_is_sent_as_one() {
        let location = Location::new("s3://b", None, "r").unwrap();
        for (target, sent) in [
            ("/a+b%20c%2Bd?acl", Some("/a%2Bb%20c%2Bd")),
            ("/%41%2f%c3%a9//./100%25", Some("/A/%C3%A9//./100%25")),
            ("/%5Fshoal/http/elsewhere/", Some("/%5Fshoal/http/elsewhere/")),
            ("/a/%2e%2e/b", None),
            ("/%ff", None),
        ] {
            assert_eq!(location.key_of(target).map(|key| target_of(&key)).as_deref(), sent);
        }
    }
}
