//! Sending a client to another node, and knowing it when it arrives.
//!
//! The new URL ends in the field `shoal-via`. That rules out a second redirect. It also names the
//! host that the client first asked for, with a MAC, since the host may choose the site.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use http::{HeaderValue, Response, StatusCode, header};
use shoal_policy::Stamp;

use super::Crowds;
use crate::{
    base::metrics::METRICS,
    invalidation::DELIVERY_TIME,
    message::{body::Body, cache_status::Outcome},
    model::{Basis, CacheRequest, CacheResponse, Redirect, Referral},
    site::Settings,
};

const FIELD: &str = "shoal-via=";
const MAC: usize = 12;

/// A request that has been redirected.
pub(crate) struct RedirectedRequest<'a> {
    /// Without the field.
    pub(crate) target: &'a str,
    /// `None` unless the field is this cluster's.
    pub(crate) host: Option<HeaderValue>,
}

impl Redirect {
    /// For a request that came with this host and this target.
    pub(crate) fn signed(
        settings: &Settings,
        host: &[u8],
        target: &str,
        needs_tls: bool,
    ) -> Option<Self> {
        let proof =
            URL_SAFE_NO_PAD.encode([&mac(settings.link_keys.keys.first()?, host), host].concat());
        let separator = if target.contains('?') { '&' } else { '?' };
        Some(Self { target: format!("{target}{separator}{FIELD}{proof}"), needs_tls })
    }
}

impl Crowds {
    /// The redirect that a referral asks for, if the client would be as well served by that node.
    ///
    /// `basis` is that of the response which the redirect would replace.
    pub(crate) fn redirect(
        &self,
        request: &CacheRequest,
        basis: &Basis<Stamp>,
        referral: Referral,
    ) -> Option<CacheResponse> {
        let redirect = request.redirect.as_ref().filter(|_| referral.by_redirect)?;
        let Basis::Entry { tags, .. } = basis else { return None };
        // The other node may not know of a write yet, and its writer must read it.
        let bar = self.invalidator.bar_for(request, tags);
        let flash_tti = self.settings.load().config.flash_tti.unwrap_or_default().0;
        let may_be_unknown_for = request.rules.tti.max(flash_tti) + DELIVERY_TIME;
        let was_written = request.arrived.since(bar.hard.max(bar.soft)) < may_be_unknown_for;

        let view = self.cluster.membership.glance();
        let url = &view.member(referral.to).filter(|member| member.is_up())?.profile.url;
        let would_downgrade = redirect.needs_tls && !url.starts_with("https:");
        if was_written || would_downgrade || !self.targets.lock().is_fit(referral.to) {
            return None;
        }
        let mut message = Response::new(Body::EMPTY);
        *message.status_mut() = StatusCode::TEMPORARY_REDIRECT;
        let headers = message.headers_mut();
        headers.insert(header::LOCATION, format!("{url}{}", redirect.target).try_into().ok()?);
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        METRICS.redirects.add(1);
        Some(CacheResponse::own(message, Outcome::Redirected))
    }
}

impl<'a> RedirectedRequest<'a> {
    pub(crate) fn of(settings: &Settings, uri: &'a http::Uri) -> Option<Self> {
        let field = uri.query()?.rsplit('&').next()?;
        let proof = field.strip_prefix(FIELD)?;
        let whole = uri.path_and_query()?.as_str();
        let host = URL_SAFE_NO_PAD.decode(proof).ok().and_then(|proof| {
            let (given, host) = proof.split_first_chunk::<MAC>()?;
            // Hashes compare in constant time.
            let is_signed = |key| blake3::hash(&mac(key, host)) == blake3::hash(given);
            HeaderValue::from_bytes(host)
                .ok()
                .filter(|_| settings.link_keys.keys.iter().any(is_signed))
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
