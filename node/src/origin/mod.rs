//! Where a site's content comes from. Each kind of origin is a folder here, behind [`Origin`].
//!
//! An origin knows nothing of the cache or of the cluster, and a hit never calls one.

mod error;
mod health;
mod http;
mod listing;
mod s3;
mod urls;

use std::{sync::Arc, time::Duration};

use ::http::{HeaderMap, HeaderValue, Method, Response, Uri};
use anyhow::{Result, ensure};
pub(crate) use error::OriginError;
use futures_util::future::BoxFuture;
pub(crate) use health::OriginHealth;
pub(crate) use s3::canonical_target as target_in_bucket;
use shoal_policy::cache::Failure;
pub(crate) use urls::OriginUrls;

pub(crate) use self::http::{linked_url, post_json};
use self::{
    http::{Credentials, HttpOrigin},
    s3::S3Origin,
};
use crate::{
    base::config::{Limits, SiteConfig},
    message::{body::Body, interim::InterimSender},
};

/// What Shoal adds to `Via`, in both directions.
pub(crate) const VIA: HeaderValue = HeaderValue::from_static("1.1 shoal");

pub(crate) trait Origin: Send + Sync {
    /// Answers a request as an HTTP server would, its conditions and its range included.
    ///
    /// The response has no hop-by-hop fields, unless it switches protocols. It should have a strong
    /// validator, because a fill that breaks off cannot be resumed without one.
    fn fetch<'a>(
        &'a self,
        request: OriginRequest<'a>,
    ) -> BoxFuture<'a, Result<Response<Body>, OriginError>>;

    /// How a read of `target` is expected to fail, if a stale copy should not wait for it.
    fn expected_failure(&self, target: &str) -> Option<Failure>;

    /// One for each server that it has.
    fn health(&self) -> Vec<Arc<OriginHealth>>;
}

/// A request for the origin. Its fields are sent as they are.
pub(crate) struct OriginRequest<'a> {
    pub(crate) method: Method,
    pub(crate) target: &'a str,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Body,
    /// It changes nothing, so it may be sent twice.
    pub(crate) is_read: bool,
    /// It may be sent with the site's credentials, unless it has a client's own.
    pub(crate) may_log_in: bool,
    /// After this long a stale copy stands in, if there is one that may.
    pub(crate) stale_after: Option<Duration>,
    pub(crate) interim: InterimSender,
}

/// An extension of a response that was reached by following redirects: the last URL.
#[derive(Clone)]
pub(crate) struct RedirectedTo(pub(crate) Uri);

/// The kind of origin that a site's settings ask for. Reads the files that they name. Blocks.
///
/// `known` is the health of the site's servers before a reload.
pub(crate) fn open_origin(
    name: &str,
    site: &SiteConfig,
    limits: &Limits,
    known: Vec<Arc<OriginHealth>>,
) -> Result<(Box<dyn Origin>, OriginUrls)> {
    if site.origins.iter().any(|url| url.trim().starts_with(s3::SCHEME)) {
        let (origin, urls) = S3Origin::new(name, site, limits, known)?;
        return Ok((Box::new(origin), urls));
    }
    ensure!(
        site.s3_endpoint.is_none() && site.s3_region.is_none(),
        "s3_endpoint and s3_region need an origin such as s3://BUCKET"
    );
    let urls = OriginUrls::parse(&site.origins)?;
    let origin = HttpOrigin::new(name, &urls, Credentials::of(site)?, site, limits, known)?;
    Ok((Box::new(origin), urls))
}
