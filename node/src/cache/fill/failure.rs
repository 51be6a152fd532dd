//! A fill whose origin fails: what the requests that waited for it get.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode, header};
use shoal_policy::cache::{ReplyKind, Requester, fields, is_private, retry_after};
use shoal_storage::CHUNK;
use tokio::time::timeout;

use super::Fetched;
use crate::{
    message::{body::Body, error::HttpError},
    model::CacheRequest,
    origin::OriginError,
};

/// An error page is kept in memory for those who wait only if it is this small and this quick.
const MAX_PAGE: u64 = 64 << 10;
const PAGE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) enum SharedFailure {
    /// The origin's own reply.
    Page(Arc<Response<Bytes>>),
    /// Its status and its `Retry-After`, where the rest may be personal or is too large.
    Summary(HttpError),
    /// It may not hold for another client, so each must ask for itself.
    NotShared,
}

impl SharedFailure {
    /// What can be shared of a reply without reading its body.
    pub(super) fn of_head(status: StatusCode, headers: &HeaderMap, requester: Requester) -> Self {
        // A 500 is shared in spite of cookies, although it does not count for the breaker: every
        // browser has some, and each would then try for itself.
        let is_own_fault = match status {
            StatusCode::TOO_MANY_REQUESTS => requester != Requester::default(),
            StatusCode::INTERNAL_SERVER_ERROR => requester.authorized,
            _ => false,
        };
        if ReplyKind::of(status, headers) != ReplyKind::Failure || is_own_fault {
            return Self::NotShared;
        }
        let summary = HttpError::new(status, format!("the origin answered {}", status.as_u16()));
        Self::Summary(match retry_after(headers, SystemTime::now()) {
            Some(pause) => summary.with_retry_after(pause),
            None => summary,
        })
    }

    /// The whole reply, if any client may have it. `reply` stays fit to be sent to its own.
    pub(super) async fn of_page(
        request: &CacheRequest,
        reply: &mut Response<Body>,
    ) -> Option<Self> {
        if !request.is_anonymous() || !is_for_anybody(reply.status(), reply.headers()) {
            return None;
        }
        let body = std::mem::replace(reply.body_mut(), Body::EMPTY);
        match timeout(PAGE_TIMEOUT, body.gather(MAX_PAGE)).await {
            Ok(Ok(Ok(page))) => {
                *reply.body_mut() = Body::Whole(page.clone());
                let mut shared = Response::new(page);
                *shared.status_mut() = reply.status();
                *shared.headers_mut() = reply.headers().clone();
                return Some(Self::Page(shared.into()));
            }
            Ok(Ok(Err(too_large))) => *reply.body_mut() = too_large,
            Ok(Err(_)) | Err(_) => {
                let broken =
                    || HttpError::new(StatusCode::BAD_GATEWAY, "the origin's reply broke off");
                let summary = Self::of_head(reply.status(), reply.headers(), request.requester())
                    .response_to(request);
                *reply = summary.unwrap_or_else(|| broken().into_response());
            }
        }
        None
    }

    /// `None` if the request must ask for itself.
    pub(in crate::cache) fn response_to(self, request: &CacheRequest) -> Option<Response<Body>> {
        match self {
            // A notice in place of a package may be a login page, which a client with cookies is spared.
            Self::Page(page) if page.status().is_success() && !request.is_anonymous() => None,
            Self::Page(page) => Some(Response::clone(&page).map(Body::Whole)),
            Self::Summary(summary) => Some(summary.into_response()),
            Self::NotShared => None,
        }
    }
}

impl Fetched {
    /// Keeps a small body back until it is all here. Until then a stale entry can still stand in,
    /// should the origin stall or break off after its head.
    pub(super) async fn wait_for_small_body(&mut self) -> Result<(), OriginError> {
        let body = self.response.body_mut();
        if body.left().is_some_and(|length| length > CHUNK) {
            return Ok(());
        }
        body.peek(CHUNK as usize).await.map(drop).ok_or(OriginError::BrokeOff)
    }
}

fn is_for_anybody(status: StatusCode, headers: &HeaderMap) -> bool {
    let is_encoded = headers.contains_key(header::CONTENT_ENCODING);
    let varies = fields::members(headers, &header::VARY)
        .any(|name| !name.eq_ignore_ascii_case(b"accept-encoding"));
    let is_for_request = ReplyKind::of(status, headers) == ReplyKind::AboutRequest;
    let sets_cookie = headers.contains_key(header::SET_COOKIE);
    !(is_private(headers) || is_encoded || varies || is_for_request || sets_cookie)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_that_may_be_for_one_client_is_not_shared() {
        for (name, value, is_shared) in [
            ("cache-control", "no-store", true),
            ("vary", "Accept-Encoding", true),
            ("cache-control", "no-cache, Private", false),
            ("cdn-cache-control", "private", false),
            ("set-cookie", "a=1", false),
            ("vary", "X-Api-Key", false),
            ("content-encoding", "gzip", false),
        ] {
            let headers = [(name.parse().unwrap(), value.parse().unwrap())].into_iter().collect();
            assert_eq!(
                is_for_anybody(StatusCode::BAD_GATEWAY, &headers),
                is_shared,
                "{name}: {value}"
            );
        }
    }
}
