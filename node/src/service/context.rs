//! Checking a request's head, finding its site, and leaving the fields that all clients may share.

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, StatusCode, header, request::Parts};
use shoal_policy::{cache::fields, invalidation::take_cookie};

use super::{
    Service, TargetForm,
    client::{Client, X_FORWARDED_FOR},
    filters::Filters,
    pass::wants_websocket,
    public_url::PublicUrl,
};
use crate::{
    base::config::Cookies,
    crowd::RedirectedRequest,
    message::{cache_status::ForwardReason, error::HttpError, url::LINKED},
    model::{Audience, CacheRequest},
    origin::VIA,
    site::{Destination, Settings},
};

/// A request that has passed through so many Shoal clusters is going round in a circle.
const MAX_HOPS: usize = 8;

/// A request whose site is known.
#[derive(Clone)]
pub(super) struct RequestContext {
    pub(super) request: CacheRequest,
    pub(super) public_url: PublicUrl,
    pub(super) filters: Filters,
    pub(super) was_redirected: bool,
    /// Its site has logins, and it has the one that it needs. Another node would ask for that again.
    pub(super) has_own_login: bool,
    /// The target before the rules for its query were applied, if they changed it.
    pub(super) raw_target: Option<String>,
    is_clean: bool,
}

impl RequestContext {
    /// Takes the fields out of `head`.
    pub(super) fn new(
        service: &Service,
        settings: &Settings,
        client: &Client,
        head: &mut Parts,
        host: Option<HeaderValue>,
        form: TargetForm,
    ) -> Result<Self, HttpError> {
        if head.method == Method::CONNECT || head.method == Method::TRACE {
            return Err(HttpError::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "Shoal neither tunnels nor traces",
            ));
        }
        let redirected = RedirectedRequest::of(settings, &head.uri);
        let was_redirected = redirected.is_some();
        let first_host = redirected.as_ref().and_then(|redirected| redirected.host.clone());
        let audience = if first_host.is_some() { Audience::Referred } else { Audience::Nobody };
        let host = first_host
            .or(host.filter(is_plain_host))
            .ok_or_else(|| HttpError::bad_request("the request needs one valid Host"))?;
        let host_text = host.to_str().unwrap_or_default();
        let by_proxy = form == TargetForm::Absolute && host_text.parse() != Ok(client.local);
        let target = match head.uri.path_and_query().map(|target| target.as_str()) {
            Some("*") if head.method == Method::OPTIONS => "/",
            Some(target) if target.starts_with('/') => target,
            _ => return Err(HttpError::bad_request("the target must be a path")),
        };
        let target = redirected.map_or(target, |redirected| redirected.target);

        let (site, mut target) =
            settings.sites.route(Destination { host: host_text, target, by_proxy })?;
        if target.starts_with(LINKED) {
            target = settings.link_keys.open(site, &target)?.into();
        }
        let rules = site.rules_for(&target);
        let filters = Filters::of(&rules, &head.headers);
        let canonical = rules.canonical(&target).into_owned();
        let raw_target = (canonical != target).then(|| target.into_owned());
        let key = site.key(host_text, &canonical, &[]);

        let arrived = service.clock.now();
        let mut headers = std::mem::take(&mut head.headers);
        let cookie =
            headers.contains_key(header::COOKIE).then(|| take_cookie(&mut headers)).flatten();
        let public_url =
            PublicUrl { is_secure: client.used_tls(settings, &headers), host, by_proxy };
        let mut request = CacheRequest::new(site.clone(), rules, key, canonical, headers, arrived);
        request.method = head.method.clone();
        request.audience = audience;
        if let Some(cookie) = cookie {
            request.own_writes = service.invalidator.read_cookie(settings, &cookie, arrived);
        }
        Ok(Self {
            request,
            public_url,
            filters,
            was_redirected,
            has_own_login: false,
            raw_target,
            is_clean: false,
        })
    }

    pub(super) fn is_in_a_loop(&self) -> bool {
        let hops = fields::members(&self.request.headers, &header::VIA).filter(|via| VIA == **via);
        hops.count() >= MAX_HOPS
    }

    /// Whether it changes nothing at the origin.
    pub(super) fn is_read(&self) -> bool {
        let CacheRequest { method, rules, .. } = &self.request;
        let post_is_read = rules.cache_queries || rules.post_is_read;
        method.is_safe() || method == "QUERY" || (method == Method::POST && post_is_read)
    }

    /// Why a read must not use the cache, if it must not.
    pub(super) fn reason_to_pass(&self) -> Option<ForwardReason> {
        let CacheRequest { rules, headers, .. } = &self.request;
        let has = |name| headers.contains_key(name);
        if rules.bypass || (rules.cookies == Cookies::Bypass && has(header::COOKIE)) {
            return Some(ForwardReason::Bypass);
        }
        (headers.keys().any(|name| self.is_for_origin(name)) || wants_websocket(headers))
            .then_some(ForwardReason::Request)
    }

    /// Whether only the origin may refuse a request for this field: see `shared_first`.
    pub(super) fn is_for_origin(&self, name: &HeaderName) -> bool {
        match *name {
            header::IF_MATCH | header::IF_UNMODIFIED_SINCE => true,
            header::AUTHORIZATION => self.request.rules.try_anonymous,
            _ => false,
        }
    }

    /// Whether the fields, as they are, might choose another variant than they would once cleaned.
    pub(super) fn needs_cleaning(&self) -> bool {
        let CacheRequest { rules, headers, .. } = &self.request;
        rules.codings_to_fetch().is_some()
            || rules.accept_forms.is_some()
            || (rules.cookies == Cookies::Strip && headers.contains_key(header::COOKIE))
            || headers.keys().any(|name| fields::is_unkeyed(name.as_str()))
    }

    /// Leaves the fields that may go to the origin on behalf of all clients.
    pub(super) fn clean(&mut self, settings: &Settings, client: &Client) {
        if std::mem::replace(&mut self.is_clean, true) {
            return;
        }
        let chain = client.forwarded_for(settings, &self.request.headers);
        let CacheRequest { site, rules, headers, .. } = &mut self.request;
        fields::remove_hop_by_hop(headers);
        fields::remove_where(headers, |name| match name {
            "host" | "expect" | "content-length" => true,
            "cookie" => rules.cookies == Cookies::Strip,
            "range" => self.filters.are_on(),
            name => fields::is_unkeyed(name),
        });
        rules.negotiate(headers);
        headers.extend(site.pass_host.then(|| (header::HOST, self.public_url.host.clone())));
        headers.extend(chain.map(|chain| (X_FORWARDED_FOR, chain)));
    }

    /// Makes it a query, which is cached by its method, its body and the type of that.
    pub(super) fn key_by(&mut self, query: Bytes) {
        let request = &mut self.request;
        let field = |name| request.headers.get(name).map(HeaderValue::as_bytes).unwrap_or_default();
        let kind = field(header::CONTENT_TYPE);
        let coding = field(header::CONTENT_ENCODING);
        let parts = [request.method.as_str().as_bytes(), kind, coding, &query];
        request.key = request.site.key(self.public_url.host(), &request.target, &parts);
        request.query = query;
    }
}

fn is_plain_host(host: &HeaderValue) -> bool {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b".:-_[]".contains(byte);
    (1..=300).contains(&host.len()) && host.as_bytes().iter().all(is_plain)
}
