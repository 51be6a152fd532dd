//! Fetching a URL onto its owner before any client asks for it.

use std::sync::Arc;

use futures_util::TryStreamExt;
use http::{HeaderMap, HeaderName, HeaderValue, header};
use shoal_api::{PrefetchRequest, Prefetched};

use super::{command::Command, locate::ResolvedUrl, routes::bad_request};
use crate::{
    cache::{self, Basis, CacheRequest, Content, Lookup},
    node::Node,
    refusal::HttpError,
};

pub(super) async fn prefetch(
    node: &'static Node,
    request: PrefetchRequest,
) -> Result<Prefetched, HttpError> {
    let (place, view) = (node.place(&ask_for(node, &request)?), node.membership.view());
    let primary = place.owners(&view).first().map_or(node.id, |owner| owner.id);
    Command::Prefetch(request)
        .on(node, primary)
        .await
        .map_err(|reason| HttpError::new(http::StatusCode::BAD_GATEWAY, reason))
}

pub(super) async fn prefetch_here(
    node: &'static Node,
    request: &PrefetchRequest,
) -> Result<Prefetched, String> {
    let ask = Arc::new(ask_for(node, request).map_err(|refusal| refusal.to_string())?);
    let answer = cache::answer_here(node, ask.clone()).await;
    let (head, body) = answer.response.into_parts();
    let account =
        head.headers.get("cache-status").and_then(|it| it.to_str().ok()).unwrap_or_default();
    if answer.tier == crate::metrics::Tier::Shoal {
        let text = body.gather(4096).await.ok().and_then(Result::ok).unwrap_or_default();
        return Err(String::from_utf8_lossy(&text).trim().trim_start_matches("shoal: ").to_owned());
    } else if !head.status.is_success() {
        return Err(format!("the origin answered {}", head.status));
    } else if !matches!(answer.basis, Basis::Entry { .. }) {
        return Err(format!(
            "it cannot be stored: {}",
            account.rsplit("detail=").next().unwrap_or_default()
        ));
    }
    let holdings = Lookup::of(node, ask.key).await;
    let count = async |bytes, piece: bytes::Bytes| Ok(bytes + piece.len() as u64);
    let bytes = body.try_fold(0, count).await.map_err(|broken| broken.to_string())?;
    for held in holdings.all() {
        if let Content::Arriving(download) = held.content
            && !download.settled().await
        {
            return Err("its owner has no room for it".into());
        }
    }
    Ok(Prefetched { bytes, was_cached: answer.tier.is_hit() })
}

fn ask_for(node: &Node, request: &PrefetchRequest) -> Result<CacheRequest, HttpError> {
    let named = ResolvedUrl::resolve(&node.settings.load(), &request.url, request.site.as_deref())?;
    let ResolvedUrl { site, host, target } = named.canonical();
    let field = |line: &String| {
        let (name, value) = line.split_once(':')?;
        Some((HeaderName::try_from(name.trim()).ok()?, HeaderValue::try_from(value.trim()).ok()?))
    };
    let headers: Option<HeaderMap> = request.headers.iter().take(100).map(field).collect();
    let mut headers =
        headers.ok_or_else(|| bad_request("a header must have the form `Name: value`"))?;
    headers.entry(header::ACCEPT).or_insert(HeaderValue::from_static("*/*"));
    if site.pass_host {
        let host = HeaderValue::try_from(&host).ok().filter(|host| !host.is_empty());
        headers.insert(
            header::HOST,
            host.ok_or_else(|| bad_request("this site needs the whole URL"))?,
        );
    }
    let terms = site.terms(&target);
    if terms.bypass {
        return Err(bad_request("a rule bypasses the cache for it"));
    } else if terms.reads_body() {
        headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
    }
    let key = site.key(&host, &target, &[]);
    Ok(CacheRequest::new(site, terms, key, target, headers, node.clock.now()))
}
