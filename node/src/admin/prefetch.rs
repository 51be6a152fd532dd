//! Fetching a URL onto its owner before any client asks for it.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::TryStreamExt;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use shoal_api::{PrefetchRequest, Prefetched};

use super::{Admin, urls::ResolvedUrl};
use crate::{
    cache::Content,
    message::{body_error::BodyError, cache_status::Fate, error::HttpError},
    model::{CacheRequest, Command},
};

const MAX_HEADERS: usize = 100;

#[derive(Debug, thiserror::Error)]
pub(crate) enum PrefetchError {
    /// The request is not valid, or Shoal has answered it with an error of its own.
    #[error(transparent)]
    Failed(#[from] HttpError),
    #[error("the origin answered {0}")]
    Status(StatusCode),
    #[error("it cannot be stored: {}", .0.and_then(Fate::detail).unwrap_or_default())]
    NotStored(Option<Fate>),
    #[error("its body broke off: {0}")]
    Body(#[from] BodyError),
    #[error("its owner has no room for it")]
    NoRoom,
}

impl Admin {
    pub(super) async fn prefetch(
        &'static self,
        prefetch: PrefetchRequest,
    ) -> Result<Prefetched, HttpError> {
        let place = self.placement.of_request(&self.request_for(&prefetch)?);
        let primary = place
            .owners(&self.cluster.membership.view())
            .first()
            .map_or(self.cluster.id, |owner| owner.id);
        let prefetched = self.run_on(primary, &Command::Prefetch(prefetch)).await;
        prefetched.map_err(|error| HttpError::new(StatusCode::BAD_GATEWAY, error.to_string()))
    }

    /// Returns once the body is on this node's disk.
    pub(super) async fn prefetch_here(
        &self,
        prefetch: &PrefetchRequest,
    ) -> Result<Prefetched, PrefetchError> {
        let request = Arc::new(self.request_for(prefetch)?);
        let response = self.cache.get_here(request.clone()).await;
        if let Some(error) = HttpError::behind(&response.message) {
            return Err(error.clone().into());
        }
        if !response.message.status().is_success() {
            return Err(PrefetchError::Status(response.message.status()));
        }
        if !response.is_from_entry() {
            return Err(PrefetchError::NotStored(response.outcome.fate()));
        }

        // Before the body is read, while its download can still be found.
        let lookup = self.cache.look_up(request.key).await;
        let count = async |bytes, piece: Bytes| Ok(bytes + piece.len() as u64);
        let bytes = response.message.into_body().try_fold(0, count).await?;
        for cached in lookup.all() {
            if let Content::Arriving(download) = cached.content
                && !download.settled().await
            {
                return Err(PrefetchError::NoRoom);
            }
        }
        Ok(Prefetched { bytes, was_cached: response.tier.is_hit() })
    }

    fn request_for(&self, prefetch: &PrefetchRequest) -> Result<CacheRequest, HttpError> {
        let resolved =
            ResolvedUrl::resolve(&self.settings.load(), &prefetch.url, prefetch.site.as_deref())?;
        let ResolvedUrl { site, host, target } = resolved.canonical();
        let field = |line: &String| {
            let (name, value) = line.split_once(':')?;
            Some((
                HeaderName::try_from(name.trim()).ok()?,
                HeaderValue::try_from(value.trim()).ok()?,
            ))
        };
        let headers: Option<HeaderMap> =
            prefetch.headers.iter().take(MAX_HEADERS).map(field).collect();
        let mut headers = headers
            .ok_or_else(|| HttpError::bad_request("a header must have the form `Name: value`"))?;
        headers.entry(header::ACCEPT).or_insert(HeaderValue::from_static("*/*"));
        if site.pass_host {
            let host = HeaderValue::try_from(&host).ok().filter(|host| !host.is_empty());
            headers.insert(
                header::HOST,
                host.ok_or_else(|| HttpError::bad_request("this site needs the whole URL"))?,
            );
        }
        let rules = site.rules_for(&target);
        if rules.bypass {
            return Err(HttpError::bad_request("a rule bypasses the cache for it"));
        }
        rules.negotiate(&mut headers);
        let key = site.key(&host, &target, &[]);
        Ok(CacheRequest::new(site, rules, key, target, headers, self.clock.now()))
    }
}
