//! One origin server of a site.

use std::{
    borrow::Cow,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use http::{
    Uri,
    uri::{Authority, Scheme},
};
use parking_lot::Mutex;

use crate::site::below;

/// How long an origin that failed is tried last.
const DOWN_TIME: Duration = Duration::from_secs(5);

pub(super) struct Endpoint {
    scheme: Scheme,
    authority: Authority,
    /// Empty, or a path without its last slash.
    pub(super) base: String,
    failed_at: Mutex<Option<Instant>>,
}

impl Endpoint {
    pub(super) fn parse(url: &str) -> Result<Self> {
        ensure!(
            !url.split('/').nth(2).unwrap_or(url).contains('@'),
            "an origin's URL must not hold credentials; put them in credentials_file"
        );
        let wrong = || format!("the origin {url:?} is not a URL such as https://example.org");
        let uri: Uri = url.trim().parse().ok().with_context(wrong)?;
        let scheme = uri.scheme().filter(|&s| *s == Scheme::HTTP || *s == Scheme::HTTPS);
        let authority = uri.authority().filter(|authority| {
            let has_port = authority.as_str().len() > authority.host().len();
            !authority.host().is_empty() && (!has_port || authority.port().is_some())
        });
        ensure!(uri.query().is_none(), "the origin {url:?} must not have a query");
        Ok(Self {
            scheme: scheme.with_context(wrong)?.clone(),
            authority: authority.with_context(wrong)?.clone(),
            base: uri.path().trim_end_matches('/').to_owned(),
            failed_at: Mutex::new(None),
        })
    }

    pub(super) fn uri(&self, target: &str) -> Result<Uri, http::Error> {
        let uri = Uri::builder().scheme(self.scheme.clone()).authority(self.authority.clone());
        uri.path_and_query([&self.base, target].concat()).build()
    }

    pub(super) fn is_at(&self, authority: &str) -> bool {
        let usual = if self.scheme == Scheme::HTTPS { ":443" } else { ":80" };
        let own = self.authority.as_str().trim_end_matches(usual);
        own.eq_ignore_ascii_case(authority.trim_end_matches(usual))
    }

    /// The target for which this origin is asked for `path`.
    pub(super) fn target_of<'a>(&self, path: &'a str) -> Option<Cow<'a, str>> {
        below(&self.base, path)
    }

    pub(super) fn is_marked_down(&self) -> bool {
        self.failed_at.lock().is_some_and(|at| at.elapsed() < DOWN_TIME)
    }

    pub(super) fn mark_down(&self) {
        *self.failed_at.lock() = Some(Instant::now());
    }
}
