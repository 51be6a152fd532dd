//! What an origin's reply is about, and whether it is kept.

use http::StatusCode;
use shoal_policy::cache::{
    CacheRules, NotStored, OriginReply, RangeSpec, ReplyKind, Requester, SetCookie, StorageRules,
    Unstorable, admit, can_be_package, may_be_unlabelled_slice, readmit, unasked_transfer_coding,
};

use crate::{fields, now, secs};

fn status(code: u16) -> StatusCode {
    StatusCode::from_u16(code).expect("a status")
}

pub(crate) fn reply(code: u16, headers: &http::HeaderMap) -> OriginReply<'_> {
    OriginReply {
        path: "/a.whl",
        requester: Requester::default(),
        had_range: false,
        status: status(code),
        headers,
        body_start: None,
        has_incumbent: false,
    }
}

#[test]
fn each_reply_is_about_the_resource_the_request_or_the_origin() {
    use ReplyKind::*;
    for (codes, text, kind) in [
        (&[200, 203, 204][..], "", Success),
        (&[200], "content-range: bytes 0-8/9", Success),
        (&[200], "content-range: bytes 0-2/9 \n content-length: 9", Success),
        (&[200, 203], "content-range: bytes 0-2/9", AboutRequest),
        (&[200], "content-range: bytes 0-2/*", AboutRequest),
        (&[301, 302, 308, 404, 410], "", AboutResource),
        (&[206, 304, 400, 401, 403, 412, 416, 451], "", AboutRequest),
        (&[429, 500, 501, 502, 503, 504, 507, 520, 530, 599], "", Failure),
    ] {
        for &code in codes {
            assert_eq!(ReplyKind::of(status(code), &fields(text)), kind, "{code} {text}");
        }
    }
}

#[test]
fn an_error_is_kept_only_where_there_is_nothing_better() {
    let site = StorageRules::default();
    let mirror = StorageRules { is_mirror: true, ..site };
    let forgiving =
        StorageRules { cache: CacheRules { negative_ttl: Some(secs(5)), ..site.cache }, ..mirror };
    let headers = fields("cache-control: max-age=60");
    let nothing = (false, false);
    let incumbent = (true, false);
    let range = (false, true);
    for (rules, code, (has_incumbent, had_range), expected) in [
        (site, 502, nothing, Ok(60)),
        (site, 502, incumbent, Err(NotStored::Error)),
        (site, 502, range, Err(NotStored::Error)),
        (site, 403, nothing, Ok(60)),
        (site, 403, incumbent, Err(NotStored::Error)),
        (site, 400, range, Err(NotStored::Request)),
        (site, 401, nothing, Err(NotStored::Forbidden(Unstorable::Status))),
        (site, 206, range, Err(NotStored::Fragment)),
        (site, 404, incumbent, Ok(60)),
        (site, 302, incumbent, Ok(60)),
        (mirror, 502, nothing, Err(NotStored::Error)),
        (mirror, 403, nothing, Err(NotStored::Error)),
        (mirror, 404, nothing, Ok(0)),
        (mirror, 302, nothing, Err(NotStored::Error)),
        (mirror, 301, incumbent, Ok(60)),
        (forgiving, 404, incumbent, Ok(5)),
    ] {
        let reply = OriginReply { has_incumbent, had_range, ..reply(code, &headers) };
        let lifetime =
            admit(&reply, &rules, now()).map(|ruling| ruling.freshness.lifetime.as_secs());
        assert_eq!(lifetime, expected, "{reply:?} {rules:?}");
    }
}

#[test]
fn a_page_is_no_package_however_it_is_labelled() {
    const GZIP: &[u8] = b"\x1f\x8b\x08\0";
    for (path, text, start, expected) in [
        ("/a.tgz", "content-type: application/gzip", Some(GZIP), true),
        ("/a.tgz", "content-type: text/html", Some(GZIP), true),
        ("/a.deb", "content-type: text/plain", Some(b"!<arch>\ndebian-binary"), true),
        ("/a.dsc", "content-type: text/plain", Some(b"Format: 3.0"), true),
        ("/a.tgz", "content-type: text/plain", None, true),
        ("/index.html", "content-type: text/html \n x-repo-commit: 1", Some(b"<html>"), true),
        ("/a.tgz", "content-type: TEXT/HTML; charset=utf-8", Some(b"Sign in"), false),
        ("/a.tgz", "content-type: application/xhtml+xml", None, false),
        ("/a.tgz", "content-type: text/html \n content-encoding: gzip", Some(GZIP), false),
        ("/a.dsc", "", Some(b"\xef\xbb\xbf\n <!DOCTYPE HTML>"), false),
        ("/a.tgz", "content-type: application/json", Some(b"{}"), false),
        ("/a.tgz", "", Some(b""), false),
        ("/a.whl.metadata", "content-type: application/json", Some(b"{}"), false),
        ("/model.safetensors", "content-type: text/plain", Some(b"down"), false),
    ] {
        assert_eq!(can_be_package(path, &fields(text), start), expected, "{path} {text} {start:?}");
    }
}

#[test]
fn a_200_that_has_just_the_length_of_the_range_is_not_taken_for_the_whole() {
    let range = |start, end| RangeSpec::From { start, end };
    for (asked, text, expected) in [
        (range(0, Some(100)), "content-length: 100", true),
        (range(0, Some(100)), "content-length: 40", false),
        (range(100, Some(200)), "content-length: 40", true),
        (range(100, Some(200)), "content-length: 500", false),
        (range(100, None), "content-length: 500", false),
        (range(100, None), "content-length: 500 \n accept-ranges: bytes", true),
        (range(0, None), "accept-ranges: bytes", false),
        (range(100, None), "", true),
        (RangeSpec::Suffix(100), "content-length: 100", true),
    ] {
        let headers = fields(text);
        let length = shoal_policy::cache::fields::content_length(&headers);
        assert_eq!(may_be_unlabelled_slice(asked, length, &headers), expected, "{asked} {text}");
    }
}

#[test]
fn only_a_transfer_coding_that_changes_the_bytes_is_refused() {
    for (field, expected) in [
        ("chunked", None),
        ("identity, Chunked", None),
        ("GZip, chunked", Some("gzip")),
        ("unknown, chunked", Some("unknown")),
        ("chunked, chunked", Some("chunked")),
        ("deflate;level=9", Some("deflate")),
    ] {
        let coding = unasked_transfer_coding(&fields(&format!("transfer-encoding: {field}")));
        assert_eq!(coding.as_deref(), expected, "{field}");
    }
}

#[test]
fn a_stored_cookie_is_served_only_while_the_rules_still_store_cookies() {
    let headers = fields("cache-control: max-age=60 \n set-cookie: a=1");
    for (set_cookie, is_kept) in
        [(SetCookie::Store, true), (SetCookie::Strip, false), (SetCookie::Bypass, false)]
    {
        let rules = StorageRules {
            cache: CacheRules { set_cookie, ..Default::default() },
            ..Default::default()
        };
        assert_eq!(readmit(&reply(200, &headers), &rules, now()).is_some(), is_kept);
        assert_eq!(rules.id() == StorageRules::default().id(), set_cookie == SetCookie::Bypass);
    }
}
