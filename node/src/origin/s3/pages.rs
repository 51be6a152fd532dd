//! One page of `ListObjectsV2`: asking for it, reading it, and passing it on to S3's own clients.

use std::{fmt::Write as _, time::SystemTime};

use percent_encoding::{percent_decode_str, utf8_percent_encode};
use quick_xml::escape::escape;
use serde::Deserialize;

use crate::{
    message::url::{ALL_BUT_UNRESERVED, query_fields},
    origin::listing::{EntryKind, ListedEntry},
};

#[derive(Clone, Debug, Default)]
pub(super) struct PageQuery {
    /// Where the listing begins in the bucket. It is no part of the names that a client sees.
    pub(super) folder: String,
    pub(super) prefix: String,
    pub(super) delimiter: String,
    pub(super) token: String,
    start_after: String,
    max_keys: String,
    wants_escapes: bool,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Page {
    is_truncated: bool,
    next_continuation_token: Option<String>,
    encoding_type: Option<String>,
    #[serde(default)]
    contents: Vec<Object>,
    #[serde(default)]
    common_prefixes: Vec<CommonPrefix>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Object {
    key: String,
    size: u64,
    last_modified: String,
    #[serde(default)]
    e_tag: String,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct CommonPrefix {
    prefix: String,
}

impl PageQuery {
    /// For what lies directly in a folder.
    pub(super) fn of_folder(folder: String) -> Self {
        Self { folder, delimiter: "/".into(), ..Self::default() }
    }

    /// What a client of S3 asks for, if `target` is such a request.
    pub(super) fn of_client(folder: String, target: &str) -> Option<Self> {
        let field = |wanted| {
            let value = query_fields(target).find(|(name, _)| *name == wanted);
            value.map(|(_, value)| unescape(value)).unwrap_or_default()
        };
        (field("list-type") == "2").then(|| Self {
            folder,
            prefix: field("prefix"),
            delimiter: field("delimiter"),
            token: field("continuation-token"),
            start_after: field("start-after"),
            max_keys: field("max-keys"),
            wants_escapes: field("encoding-type") == "url",
        })
    }

    /// Keys come escaped, since XML cannot hold every character that they may have.
    pub(super) fn target(&self) -> String {
        let mut target = "/?list-type=2&encoding-type=url".to_owned();
        let folder = if self.start_after.is_empty() { "" } else { &self.folder };
        for (name, value) in [
            ("prefix", &format!("{}{}", self.folder, self.prefix)),
            ("start-after", &format!("{folder}{}", self.start_after)),
            ("delimiter", &self.delimiter),
            ("continuation-token", &self.token),
            ("max-keys", &self.max_keys),
        ] {
            if !value.is_empty() {
                let _ =
                    write!(target, "&{name}={}", utf8_percent_encode(value, ALL_BUT_UNRESERVED));
            }
        }
        target
    }
}

impl Page {
    /// The names in it are relative to `folder`. Whatever lies outside that is left out.
    pub(super) fn parse(xml: &[u8], folder: &str) -> Result<Self, quick_xml::DeError> {
        let mut page: Self = quick_xml::de::from_reader(xml)?;
        let is_escaped = page.encoding_type.as_deref() == Some("url");
        let make_relative = |name: &mut String| {
            let whole = if is_escaped { unescape(name) } else { name.clone() };
            whole.strip_prefix(folder).map(|rest| rest.clone_into(name)).is_some()
        };
        page.contents.retain_mut(|object| make_relative(&mut object.key));
        page.common_prefixes.retain_mut(|common| make_relative(&mut common.prefix));
        Ok(page)
    }

    /// `Some` unless this is the last page. The token is empty if the server has forgotten it.
    pub(super) fn next_token(&self) -> Option<String> {
        self.is_truncated.then(|| self.next_continuation_token.clone().unwrap_or_default())
    }

    /// An empty name is that of the object by which some tools mark the folder itself.
    pub(super) fn into_entries(self) -> impl Iterator<Item = ListedEntry> {
        let folders = self.common_prefixes.into_iter().map(|CommonPrefix { mut prefix }| {
            prefix.pop();
            ListedEntry { name: prefix, kind: EntryKind::Directory, size: None, mtime: None }
        });
        folders.chain(self.contents.into_iter().map(|object| {
            let time = humantime::parse_rfc3339_weak(&object.last_modified).ok();
            let since = time.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
            let mtime = since.map(|since| since.as_secs());
            ListedEntry { name: object.key, kind: EntryKind::File, size: Some(object.size), mtime }
        }))
    }

    pub(super) fn to_xml(&self, bucket: &str, query: &PageQuery) -> String {
        let element = |name: &str, text: &str| format!("<{name}>{}</{name}>", escape(text));
        let key = |name: &str, text: &str| match query.wants_escapes {
            true => element(name, &utf8_percent_encode(text, ALL_BUT_UNRESERVED).to_string()),
            false => element(name, text),
        };
        let count = self.contents.len() + self.common_prefixes.len();
        let mut parts = vec![
            element("Name", bucket),
            key("Prefix", &query.prefix),
            element("KeyCount", &count.to_string()),
            element("IsTruncated", &self.is_truncated.to_string()),
        ];
        parts.extend(query.wants_escapes.then(|| element("EncodingType", "url")));
        parts.extend((!query.delimiter.is_empty()).then(|| key("Delimiter", &query.delimiter)));
        parts.extend(self.next_token().map(|token| element("NextContinuationToken", &token)));
        parts.extend(self.contents.iter().map(|object| {
            let name = key("Key", &object.key);
            let time = element("LastModified", &object.last_modified);
            let tag = element("ETag", &object.e_tag);
            format!("<Contents>{name}{time}{tag}<Size>{}</Size></Contents>", object.size)
        }));
        parts.extend(self.common_prefixes.iter().map(|common| {
            format!("<CommonPrefixes>{}</CommonPrefixes>", key("Prefix", &common.prefix))
        }));
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n\
             <ListBucketResult xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\">{}</ListBucketResult>\n",
            parts.concat()
        )
    }
}

/// In a query, and in a key that S3 has escaped, a `+` is a space.
fn unescape(text: &str) -> String {
    percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_gives_the_names_within_its_folder() {
        let object = |key| {
            format!(
                "<Contents><Key>{key}</Key><Size>5</Size>\
                 <LastModified>1970-01-01T00:01:00.000Z</LastModified></Contents>"
            )
        };
        let xml = format!(
            "<R><IsTruncated>false</IsTruncated><EncodingType>url</EncodingType>{}\
             <CommonPrefixes><Prefix>p/sub%2F</Prefix></CommonPrefixes>{}</R>",
            object("p/a+b%2B"),
            object("elsewhere")
        );
        let entries = Page::parse(xml.as_bytes(), "p/").unwrap().into_entries();
        let entries: Vec<_> = entries.map(|entry| (entry.name, entry.mtime)).collect();
        assert_eq!(entries, [("sub".into(), None), ("a b+".into(), Some(60))]);
    }

    #[test]
    fn a_web_page_is_no_empty_listing() {
        assert!(Page::parse(b"<html><body>Please log in</body></html>", "").is_err());
    }
}
