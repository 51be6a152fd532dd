//! What HTTP/1 and HTTP/2 both do with a head before the service gets it.

use std::{net::SocketAddr, sync::Arc};

use http::{HeaderValue, StatusCode, Version, header, request::Parts};
use shoal_api::ByteSize;

use crate::{
    base::config::Limits,
    message::{body::Body, error::HttpError},
    service::{Client, ClientRequest, Reply, Service, TargetForm},
};

pub(super) fn dispatch(
    service: &'static Service,
    client: &Arc<Client>,
    head: Parts,
    body: Body,
) -> Reply {
    if let Err(error) = check_limits(&head, &service.settings.load().config.limits) {
        return service.reject(error);
    }
    // In HTTP/2 every request has a scheme and an authority, so they say nothing of a proxy.
    let is_absolute = head.version != Version::HTTP_2 && head.uri.scheme().is_some();
    let form = if is_absolute { TargetForm::Absolute } else { TargetForm::Path };
    let host = host_of(&head, client.local);
    service.handle(client, ClientRequest { head, body, host, form })
}

/// On HTTP/1 the size of the fields was checked as they came.
fn check_limits(head: &Parts, limits: &Limits) -> Result<(), HttpError> {
    let too_large = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
    let field_sizes =
        head.headers.iter().map(|(name, value)| (name.as_str().len() + value.len() + 4) as u64);
    let target = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
    if ByteSize(target as u64) > limits.url_length {
        Err(HttpError::limit(StatusCode::URI_TOO_LONG, "url_length", limits.url_length))
    } else if head.headers.len() > limits.header_count.get().into() {
        Err(HttpError::limit(too_large, "header_count", limits.header_count))
    } else if head.version == Version::HTTP_2 && ByteSize(field_sizes.sum()) > limits.header_size {
        Err(HttpError::limit(too_large, "header_size", limits.header_size))
    } else {
        Ok(())
    }
}

/// RFC 9112 §3.2.
fn host_of(head: &Parts, local: SocketAddr) -> Option<HeaderValue> {
    let mut fields = head.headers.get_all(header::HOST).into_iter();
    match (head.uri.authority(), fields.next(), fields.next()) {
        (_, _, Some(_)) => None,
        (Some(authority), ..) => authority.as_str().try_into().ok(),
        (None, Some(host), None) => Some(host.clone()),
        (None, None, None) if head.version == Version::HTTP_10 => local.to_string().try_into().ok(),
        (None, None, None) => None,
    }
}
