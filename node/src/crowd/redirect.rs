//! Sending a client to another node, and knowing it when it arrives.
//!
//! The new URL ends in the field `shoal-via`. That rules out a second redirect. It also names the
//! host that the client first asked for, with a MAC, since the host may choose the site.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use http::{HeaderValue, Response, StatusCode, header};
use shoal_membership::NodeId;

use crate::{
    body::Body,
    cache::{Basis, CacheRequest, CacheResponse, Outcome},
    invalidation::DELIVERY,
    metrics::{METRICS, Tier},
    node::{Node, Settings},
};

const FIELD: &str = "shoal-via=";
const MAC: usize = 12;

/// What it takes to redirect one request.
#[derive(Clone)]
pub(crate) struct Redirect {
    /// As the client sent it, with the field added.
    target: String,
    needs_tls: bool,
}

/// A request that has been redirected.
pub(crate) struct RedirectedRequest<'a> {
    /// Without the field.
    pub(crate) target: &'a str,
    /// `None` unless the field is this cluster's.
    pub(crate) host: Option<HeaderValue>,
}

impl Redirect {
    pub(crate) fn new(
        settings: &Settings,
        host: &[u8],
        target: &str,
        needs_tls: bool,
    ) -> Option<Self> {
        let proof =
            URL_SAFE_NO_PAD.encode([&mac(settings.link_keys.0.first()?, host), host].concat());
        let separator = if target.contains('?') { '&' } else { '?' };
        Some(Self { target: format!("{target}{separator}{FIELD}{proof}"), needs_tls })
    }

    /// To be given in place of `answer`, if the client would be as well served by `to`.
    pub(crate) fn to(
        &self,
        node: &Node,
        to: NodeId,
        ask: &CacheRequest,
        answer: &CacheResponse,
    ) -> Option<CacheResponse> {
        let Basis::Entry { tags, .. } = &answer.basis else { return None };
        let (bar, view) = (node.invalidator.bar_for(ask, tags), node.membership.glance());
        // The other node may not know of a write yet, and its writer must read it.
        let longest_tti =
            ask.terms.tti.max(node.settings.load().config.flash_tti.unwrap_or_default().0);
        let was_written = ask.arrived.since(bar.hard.max(bar.soft)) < longest_tti + DELIVERY;
        let url = &view.member(to).filter(|member| member.is_up())?.profile.url;
        if was_written || !node.crowds.is_fit(to) || (self.needs_tls && !url.starts_with("https:"))
        {
            return None;
        }
        let mut response = Response::new(Body::EMPTY);
        *response.status_mut() = StatusCode::TEMPORARY_REDIRECT;
        let headers = response.headers_mut();
        headers.insert(header::LOCATION, format!("{url}{}", self.target).try_into().ok()?);
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        node.signature.sign(headers, Outcome::Refused("redirect"));
        METRICS.redirects.add(1);
        Some(CacheResponse { response, tier: Tier::Shoal, basis: Basis::Passing })
    }
}

impl<'a> RedirectedRequest<'a> {
    pub(crate) fn of(settings: &Settings, uri: &'a http::Uri) -> Option<Self> {
        let field = uri.query()?.rsplit('&').next()?;
        let (proof, whole) = (field.strip_prefix(FIELD)?, uri.path_and_query()?.as_str());
        let host = URL_SAFE_NO_PAD.decode(proof).ok().and_then(|proof| {
            let (given, host) = proof.split_first_chunk::<MAC>()?;
            // Hashes compare in constant time.
            let is_signed = |key| blake3::hash(&mac(key, host)) == blake3::hash(given);
            HeaderValue::from_bytes(host)
                .ok()
                .filter(|_| settings.link_keys.0.iter().any(is_signed))
        });
        Some(Self { target: &whole[..whole.len() - field.len() - 1], host })
    }
}

fn mac(key: &[u8; 32], host: &[u8]) -> [u8; MAC] {
    let mut mac = [0; MAC];
    blake3::Hasher::new_keyed(key)
        .update(b"\nredirect\n")
        .update(host)
        .finalize_xof()
        .fill(&mut mac);
    mac
}
