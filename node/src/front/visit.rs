//! Checking a request's head, finding its site, and leaving the fields that all clients may share.

use bytes::Bytes;
use http::{HeaderValue, Method, StatusCode, Version, header, request::Parts};
use shoal_api::ByteSize;
use shoal_policy::{cache::fields, invalidation::take_cookie};

use super::{
    approach::PublicUrl,
    client::{Client, X_FORWARDED_FOR},
    pass,
};
use crate::{
    cache::{CacheRequest, ForwardReason},
    config::{Cookies, Limits},
    crowd::{Audience, RedirectedRequest},
    node::{Node, Settings},
    origin::VIA,
    refusal::HttpError,
    site::{Address, LINKED},
};

/// A request that has passed through so many Shoal clusters is going round in a circle.
const MAX_HOPS: usize = 8;

/// A request whose site is known.
pub(super) struct RequestContext {
    pub(super) ask: CacheRequest,
    pub(super) approach: PublicUrl,
    pub(super) was_redirected: bool,
    /// The target before the rules for its query were applied, if they changed it.
    pub(super) raw_target: Option<String>,
    is_clean: bool,
}

impl RequestContext {
    /// Takes the fields out of `head`.
    pub(super) fn new(
        node: &Node,
        settings: &Settings,
        client: &Client,
        head: &mut Parts,
    ) -> Result<Self, HttpError> {
        check_limits(head, &settings.config.limits)?;
        let arrival = RedirectedRequest::of(settings, &head.uri);
        let first_host = arrival.as_ref().and_then(|arrival| arrival.host.clone());
        let audience = if first_host.is_some() { Audience::Referred } else { Audience::Nobody };
        let host = first_host.map_or_else(|| host_of(head, client), Ok)?;
        let host_text = host.to_str().unwrap_or_default();
        let by_proxy = head.version != Version::HTTP_2
            && head.uri.scheme().is_some()
            && host_text.parse() != Ok(client.local);
        let target = match head.uri.path_and_query().map(|target| target.as_str()) {
            Some("*") if head.method == Method::OPTIONS => "/",
            Some(target) if target.starts_with('/') => target,
            _ => return Err(HttpError::new(StatusCode::BAD_REQUEST, "the target must be a path")),
        };
        let (was_redirected, target) = (arrival.is_some(), arrival.map_or(target, |it| it.target));
        let (site, target) = settings.sites.route(Address { host: host_text, target, by_proxy })?;
        let target = match target.starts_with(LINKED) {
            true => settings.link_keys.open(site, &target)?.into(),
            false => target,
        };
        let terms = site.terms(&target);
        let canonical = terms.canonical(&target).into_owned();
        let raw_target = (canonical != target).then(|| target.into_owned());

        let (mut headers, arrived) = (std::mem::take(&mut head.headers), node.clock.now());
        let cookie =
            headers.contains_key(header::COOKIE).then(|| take_cookie(&mut headers)).flatten();
        let own_writes =
            cookie.map(|value| node.invalidator.read_cookie(node, settings, &value, arrived));
        let key = site.key(host_text, &canonical, &[]);
        let mut ask = CacheRequest::new(site.clone(), terms, key, canonical, headers, arrived);
        (ask.method, ask.own_writes) = (head.method.clone(), own_writes.unwrap_or_default());
        ask.audience = audience;
        let reported =
            client.is_trusted(settings).then(|| ask.headers.get(pass::X_FORWARDED_PROTO));
        let is_secure = reported.flatten().map_or(client.is_secure, |scheme| scheme == "https");
        let scheme = if is_secure { "https" } else { "http" };
        let approach = PublicUrl { scheme, host, by_proxy };
        Ok(Self { ask, approach, was_redirected, raw_target, is_clean: false })
    }

    pub(super) fn is_going_round(&self) -> bool {
        let hops = fields::members(&self.ask.headers, &header::VIA).filter(|via| VIA == **via);
        hops.count() >= MAX_HOPS
    }

    /// Why a read must not use the cache, if it must not.
    pub(super) fn why_pass(&self) -> Option<ForwardReason> {
        let CacheRequest { terms, headers, .. } = &self.ask;
        let has = |name| headers.contains_key(name);
        if terms.bypass || (terms.cookies == Cookies::Bypass && has(header::COOKIE)) {
            return Some(ForwardReason::Bypass);
        }
        // RFC 9111 §4.3.2: these conditions are not for a cache to evaluate.
        let is_for_origin = |name| matches!(name, &header::IF_MATCH | &header::IF_UNMODIFIED_SINCE);
        (headers.keys().any(is_for_origin) || pass::wants_websocket(headers))
            .then_some(ForwardReason::Request)
    }

    /// Whether the fields, as they are, might choose another variant than they would once cleaned.
    pub(super) fn needs_cleaning(&self) -> bool {
        let CacheRequest { terms, headers, .. } = &self.ask;
        terms.reads_body()
            || (terms.cookies == Cookies::Strip && headers.contains_key(header::COOKIE))
            || headers.keys().any(|name| fields::is_unkeyed(name.as_str()))
    }

    /// Leaves the fields that may go to the origin on behalf of all clients.
    pub(super) fn clean(&mut self, settings: &Settings, client: &Client) {
        if std::mem::replace(&mut self.is_clean, true) {
            return;
        }
        let chain = client.forwarded_for(settings, &self.ask.headers);
        let CacheRequest { site, terms, headers, .. } = &mut self.ask;
        fields::remove_hop_by_hop(headers);
        fields::remove_where(headers, |name| match name {
            "host" | "expect" | "content-length" => true,
            "cookie" => terms.cookies == Cookies::Strip,
            "range" => terms.rewrite_links.is_some(),
            name => fields::is_unkeyed(name),
        });
        if terms.reads_body() {
            headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }
        headers.extend(site.pass_host.then(|| (header::HOST, self.approach.host.clone())));
        headers.extend(chain.map(|chain| (X_FORWARDED_FOR, chain)));
    }

    pub(super) fn key_by(&mut self, query: Bytes) {
        let ask = &mut self.ask;
        let field = |name| ask.headers.get(name).map(HeaderValue::as_bytes).unwrap_or_default();
        let (kind, coding) = (field(header::CONTENT_TYPE), field(header::CONTENT_ENCODING));
        let parts = [ask.method.as_str().as_bytes(), kind, coding, &query];
        ask.key = ask.site.key(self.approach.host(), &ask.target, &parts);
        ask.query = query;
    }
}

/// On HTTP/1 the size of the fields was checked as they came.
fn check_limits(head: &Parts, limits: &Limits) -> Result<(), HttpError> {
    let too_large = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
    let size = || {
        head.headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len() + 4)
            .sum::<usize>()
    };
    let target = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
    if head.method == Method::CONNECT || head.method == Method::TRACE {
        Err(HttpError::new(StatusCode::METHOD_NOT_ALLOWED, "Shoal neither tunnels nor traces"))
    } else if ByteSize(target as u64) > limits.url_length {
        Err(HttpError::limit(StatusCode::URI_TOO_LONG, "url_length", limits.url_length))
    } else if head.headers.len() > limits.header_count.get().into() {
        Err(HttpError::limit(too_large, "header_count", limits.header_count))
    } else if head.version == Version::HTTP_2 && ByteSize(size() as u64) > limits.header_size {
        Err(HttpError::limit(too_large, "header_size", limits.header_size))
    } else {
        Ok(())
    }
}

/// RFC 9112 §3.2.
fn host_of(head: &Parts, client: &Client) -> Result<HeaderValue, HttpError> {
    let mut fields = head.headers.get_all(header::HOST).into_iter();
    let host = match (head.uri.authority(), fields.next(), fields.next()) {
        (_, _, Some(_)) => None,
        (Some(authority), ..) => authority.as_str().try_into().ok(),
        (None, Some(host), None) => Some(host.clone()),
        (None, None, None) if head.version == Version::HTTP_10 => {
            client.local.to_string().try_into().ok()
        }
        (None, None, None) => None,
    };
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b".:-_[]".contains(byte);
    host.filter(|host: &HeaderValue| {
        (1..=300).contains(&host.len()) && host.as_bytes().iter().all(is_plain)
    })
    .ok_or_else(|| HttpError::new(StatusCode::BAD_REQUEST, "the request needs one valid Host"))
}
