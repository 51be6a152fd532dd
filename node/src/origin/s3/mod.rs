//! A bucket as an origin: its objects by their keys, and its folders as listings.
//!
//! Requests are made anew, and go out through an [`HttpOrigin`] that signs them. Of a client's request
//! only the key, the range and the conditions reach the server, so a client can use the site's keys
//! for nothing else.

mod errors;
mod location;
mod pages;

use std::{env, ops::ControlFlow, sync::Arc, time::Duration};

use anyhow::{Context, Result, bail};
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
pub(crate) use location::canonical_target;
use location::{Location, names_other_bytes, target_of};
use pages::{Page, PageQuery};
use shoal_policy::cache::{Failure, fields, range_applies};
use tokio::{sync::Semaphore, time::timeout};

use super::{
    Origin, OriginError, OriginHealth, OriginRequest, OriginUrls,
    http::{Credentials, HttpOrigin, Signer},
    listing::{Listing, generated},
};
use crate::{
    base::{
        blocking::blocking,
        config::{Limits, SiteConfig},
    },
    message::{
        body::Body,
        url::{LINKED, climbs},
    },
};

pub(super) const SCHEME: &str = "s3://";
const MAX_PAGE: u64 = 16 << 20;
/// A listing is held in memory while it is made.
const MAX_ENTRIES: usize = 250_000;
const MAX_PAGES: usize = 2500;
const MAX_NAME_BYTES: usize = 32 << 20;
/// Listings of more than one page that a site makes at once.
const LONG_LISTINGS: usize = 4;
const QUEUE_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct S3Origin {
    server: HttpOrigin,
    location: Location,
    long_listings: Semaphore,
}

/// A request to the bucket, on behalf of one [`OriginRequest`].
struct BucketRequest<'a> {
    method: Method,
    target: &'a str,
    headers: HeaderMap,
}

impl Origin for S3Origin {
    fn fetch<'a>(
        &'a self,
        request: OriginRequest<'a>,
    ) -> BoxFuture<'a, Result<Response<Body>, OriginError>> {
        if request.target.starts_with(LINKED) {
            // The link may lead to the same server, and to another bucket there.
            return self.server.fetch(OriginRequest { may_log_in: false, ..request });
        }
        Box::pin(self.answer(request))
    }

    fn expected_failure(&self, target: &str) -> Option<Failure> {
        match self.location.key_of(target) {
            _ if target.starts_with(LINKED) => self.server.expected_failure(target),
            Some(key) if !is_folder(&key) => self.server.expected_failure(&target_of(&key)),
            _ => self.server.expected_failure("/"),
        }
    }

    fn health(&self) -> Vec<Arc<OriginHealth>> {
        self.server.health()
    }
}

impl S3Origin {
    /// Also returns the URL of what it serves. Blocks.
    pub(super) fn new(
        name: &str,
        site: &SiteConfig,
        limits: &Limits,
        known: Vec<Arc<OriginHealth>>,
    ) -> Result<(Self, OriginUrls)> {
        let [origin] = &site.origins[..] else { bail!("a bucket must be a site's only origin") };
        let variable = |name| env::var(name).ok().filter(|value| !value.is_empty());
        let region = site.s3_region.clone().or_else(|| variable("AWS_REGION"));
        let region = region.or_else(|| variable("AWS_DEFAULT_REGION"));
        let region = region.as_deref().unwrap_or("us-east-1");
        let location = Location::new(origin, site.s3_endpoint.as_deref(), region)?;
        let bucket = OriginUrls::of_bucket(&location.bucket_url).context("s3_endpoint")?;
        let signer = Signer::new(site.credentials_file.as_deref(), region)?;
        let credentials = signer.map_or(Credentials::None, |it| Credentials::Signature(it.into()));
        let server = HttpOrigin::new(name, &bucket, credentials, site, limits, known)?;
        let urls = OriginUrls::of_bucket(&location.url())?;
        Ok((Self { server, location, long_listings: Semaphore::new(LONG_LISTINGS) }, urls))
    }

    async fn answer(&self, request: OriginRequest<'_>) -> Result<Response<Body>, OriginError> {
        let method = &request.method;
        if method != Method::GET && method != Method::HEAD {
            let mut response =
                errors::error(method, StatusCode::METHOD_NOT_ALLOWED, "MethodNotAllowed");
            response.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
            return Ok(response);
        }
        if names_other_bytes(request.target) {
            return Ok(errors::error(method, StatusCode::BAD_REQUEST, "NotImplemented"));
        }
        let key = self.location.key_of(request.target).ok_or(OriginError::BadUrl)?;
        // A client of S3 takes the first segment of the path for a bucket, and gives it no slash.
        let folder = if is_folder(&key) { key.clone() } else { format!("{key}/") };
        match PageQuery::of_client(folder, request.target) {
            Some(query) => self.list_page(&request, query).await,
            None if is_folder(&key) => self.list_folder(&request, key).await,
            None => self.get_object(&request, &key).await,
        }
    }

    async fn get_object(
        &self,
        request: &OriginRequest<'_>,
        key: &str,
    ) -> Result<Response<Body>, OriginError> {
        let target = &target_of(key);
        let mut headers = request.headers.clone();
        fields::remove_where(&mut headers, |name| {
            !matches!(
                name,
                "range"
                    | "if-match"
                    | "if-none-match"
                    | "if-modified-since"
                    | "if-unmodified-since"
            )
        });
        let get = |headers| BucketRequest { method: request.method.clone(), target, headers };
        let mut response = self.send(request, get(headers.clone())).await?;
        // S3 does not know `If-Range`, and sends a part of whichever version it has.
        let is_part = matches!(response.status().as_u16(), 206 | 416);
        if is_part && !range_applies(&request.headers, response.headers()) {
            drop(response);
            headers.remove(header::RANGE);
            response = self.send(request, get(headers)).await?;
        }
        fields::remove_where(response.headers_mut(), |name| {
            name.starts_with("x-amz-") && !name.starts_with("x-amz-meta-")
        });
        Ok(response)
    }

    async fn list_folder(
        &self,
        request: &OriginRequest<'_>,
        folder: String,
    ) -> Result<Response<Body>, OriginError> {
        let path = format!("/{}", folder.strip_prefix(&self.location.prefix).unwrap_or_default());
        let mut query = PageQuery::of_folder(folder);
        let mut entries = Vec::new();
        let mut name_bytes = 0;
        let mut turn = None;
        for pages in 1.. {
            let page = match self.page(request, &query).await? {
                ControlFlow::Continue(page) => page,
                ControlFlow::Break(error) => return Ok(error),
            };
            let next = page.next_token();
            entries.extend(page.into_entries().inspect(|entry| name_bytes += entry.name.len()));
            let Some(token) = next else { break };
            if token.is_empty() || token == query.token {
                return Err(OriginError::Listing("the server gives no next page".into()));
            } else if entries.len() >= MAX_ENTRIES
                || pages >= MAX_PAGES
                || name_bytes > MAX_NAME_BYTES
            {
                return Err(OriginError::Listing("it has too many entries".into()));
            } else if turn.is_none() {
                let waited = timeout(QUEUE_TIMEOUT, self.long_listings.acquire()).await;
                turn = Some(
                    waited.map_err(|_| OriginError::Listing("too many are being made".into()))?,
                );
            }
            query.token = token;
        }
        if entries.is_empty() && path != "/" {
            return Ok(errors::error(&request.method, StatusCode::NOT_FOUND, "NoSuchKey"));
        }
        entries.retain(|entry| !entry.name.is_empty());
        let method = request.method.clone();
        let headers = request.headers.clone();
        Ok(blocking(move || Listing { path, entries }.into_response(&method, &headers)).await)
    }

    async fn list_page(
        &self,
        request: &OriginRequest<'_>,
        query: PageQuery,
    ) -> Result<Response<Body>, OriginError> {
        if climbs(&query.prefix) {
            return Err(OriginError::BadUrl);
        }
        Ok(match self.page(request, &query).await? {
            ControlFlow::Break(error) => error,
            ControlFlow::Continue(page) => {
                let xml = page.to_xml(&self.location.bucket, &query);
                generated("application/xml", xml, &request.method, &request.headers)
            }
        })
    }

    /// Breaks with the response to an error.
    async fn page(
        &self,
        request: &OriginRequest<'_>,
        query: &PageQuery,
    ) -> Result<ControlFlow<Response<Body>, Page>, OriginError> {
        let target = &query.target();
        let list = BucketRequest { method: Method::GET, target, headers: HeaderMap::new() };
        let response = self.send(request, list).await?;
        if response.status() != StatusCode::OK {
            return Ok(ControlFlow::Break(response));
        }
        let xml = response.into_body().gather(MAX_PAGE).await.map_err(|_| OriginError::BrokeOff)?;
        let xml = xml.map_err(|_| OriginError::Listing("a page is too large".into()))?;
        let folder = query.folder.clone();
        let page = blocking(move || Page::parse(&xml, &folder)).await;
        let invalid = |_| OriginError::Listing("the server's answer is not a listing".into());
        page.map(ControlFlow::Continue).map_err(invalid)
    }

    async fn send(
        &self,
        asked: &OriginRequest<'_>,
        request: BucketRequest<'_>,
    ) -> Result<Response<Body>, OriginError> {
        let BucketRequest { method, target, mut headers } = request;
        // By this a request that goes round in a circle is known.
        headers.extend(
            asked.headers.get_all(header::VIA).iter().map(|via| (header::VIA, via.clone())),
        );
        let response = self
            .server
            .fetch(OriginRequest {
                method,
                target,
                headers,
                body: Body::EMPTY,
                is_read: true,
                may_log_in: true,
                stale_after: asked.stale_after,
                interim: Default::default(),
            })
            .await?;
        if response.status().is_success() || response.status() == StatusCode::NOT_MODIFIED {
            return Ok(response);
        }
        errors::replace(&asked.method, response).await
    }
}

fn is_folder(key: &str) -> bool {
    key.is_empty() || key.ends_with('/')
}
