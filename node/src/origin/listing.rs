//! A folder's entries, as a page for people or as JSON.

use std::{fmt::Write as _, time::SystemTime};

use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use percent_encoding::utf8_percent_encode;
use quick_xml::escape::escape;
use serde::Serialize;
use shoal_policy::cache::{choose_form, is_not_modified};

use crate::message::{body::Body, content::add_missing_date, url::ALL_BUT_UNRESERVED};

const JSON: &str = "application/json";

pub(super) struct Listing {
    /// The folder's path in its site, decoded.
    pub(super) path: String,
    pub(super) entries: Vec<ListedEntry>,
}

#[derive(Serialize)]
pub(super) struct ListedEntry {
    pub(super) name: String,
    #[serde(rename = "type")]
    pub(super) kind: EntryKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) size: Option<u64>,
    /// In seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) mtime: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum EntryKind {
    Directory,
    File,
}

impl Listing {
    /// The response to a request with these fields. Takes a while for a large folder.
    pub(super) fn into_response(mut self, method: &Method, request: &HeaderMap) -> Response<Body> {
        self.entries.sort_unstable_by(|a, b| (a.kind, &a.name).cmp(&(b.kind, &b.name)));
        let mut response = if choose_form(request, &[HeaderValue::from_static(JSON)]).is_some() {
            let json = serde_json::to_string(&self.entries).unwrap_or_default();
            generated(JSON, json, method, request)
        } else {
            generated("text/html; charset=utf-8", self.html(), method, request)
        };
        response.headers_mut().insert(header::VARY, HeaderValue::from_static("accept"));
        response
    }

    fn html(&self) -> String {
        let title = escape(&self.path);
        let mut page = format!(
            "<!DOCTYPE html>\n<meta charset=\"utf-8\">\n<title>Index of {title}</title>\n\
             <h1>Index of {title}</h1>\n<table cellpadding=\"4\">\n"
        );
        if self.path != "/" {
            page.push_str("<tr><td><a href=\"../\">../</a></td></tr>\n");
        }
        for entry in &self.entries {
            let slash = if entry.kind == EntryKind::Directory { "/" } else { "" };
            let link = utf8_percent_encode(&entry.name, ALL_BUT_UNRESERVED);
            let name = escape(&entry.name);
            let time = entry.mtime.map(time_of).unwrap_or_default();
            let size = entry.size.map(|size| size.to_string()).unwrap_or_default();
            let _ = writeln!(
                page,
                "<tr><td><a href=\"{link}{slash}\">{name}{slash}</a></td>\
                 <td>{time}</td><td align=\"right\">{size}</td></tr>"
            );
        }
        page + "</table>\n"
    }
}

/// A response that an origin has made up, with a validator. With `s-maxage=0` it is shared by all
/// who waited for it, and by nobody later unless a rule sets `ttl`.
pub(super) fn generated(
    content_type: &'static str,
    text: String,
    method: &Method,
    request: &HeaderMap,
) -> Response<Body> {
    let mut response = Response::new(Body::EMPTY);
    let headers = response.headers_mut();
    let etag = HeaderValue::try_from(format!("\"{:.32}\"", blake3::hash(text.as_bytes()).to_hex()));
    headers.extend(etag.map(|etag| (header::ETAG, etag)));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("s-maxage=0"));
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::CONTENT_LENGTH, text.len().into());
    add_missing_date(headers);
    if request.contains_key(header::IF_NONE_MATCH)
        && is_not_modified(request, StatusCode::OK, headers)
    {
        *response.status_mut() = StatusCode::NOT_MODIFIED;
    } else if method != Method::HEAD {
        *response.body_mut() = text.into();
    }
    response
}

fn time_of(seconds: u64) -> String {
    let time = SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(seconds);
    humantime::format_rfc3339_seconds(time).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_text_in_the_page_and_in_its_link() {
        let name = "javascript:<b>\"é&".to_owned();
        let entry = ListedEntry { name, kind: EntryKind::File, size: Some(1), mtime: Some(0) };
        let page = Listing { path: "/<i>/".into(), entries: vec![entry] }.html();
        assert!(!page.contains("<b>") && !page.contains("<i>"), "{page}");
        assert!(page.contains("href=\"javascript%3A%3Cb%3E%22%C3%A9%26\""), "{page}");
    }
}
