//! A client's request: which site it is for, and whether the cache or the origin should have it.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, Version, header, request::Parts};
use shoal_api::ByteSize;
use shoal_policy::{cache::fields, invalidation::take_cookie};

use super::{
    listener::Client,
    pac,
    pass::{self, Passage},
};
use crate::{
    admin,
    body::Body,
    cache::{self, Answer, Ask, Basis, Handling, Hit, Verbatim, Why},
    config::{Cookies, Limits, Network},
    crowd::{Arrival, Audience},
    metrics::Tier,
    node::{Node, Settings},
    origin::VIA,
    refusal::Refusal,
    site::{Address, LINKED, Links, Site, rewrite_links},
};

/// A request that has passed through so many Shoal clusters is going round in a circle.
const MAX_HOPS: usize = 8;

pub(super) enum Reply {
    Verbatim(Verbatim),
    Now(Answer),
    Later(BoxFuture<'static, Answer>),
}

/// A request whose site is known.
pub(super) struct Visit {
    pub(super) ask: Ask,
    /// The authority by which the client addressed Shoal.
    pub(super) host: HeaderValue,
    /// The client takes Shoal for a proxy, and wants the origin's own URLs.
    pub(super) by_proxy: bool,
    pub(super) was_redirected: bool,
    /// The target before the rules for its query were applied, if they changed it.
    pub(super) raw_target: Option<String>,
    is_clean: bool,
    /// The scheme that the client used, if need be as a trusted proxy reports it.
    pub(super) scheme: &'static str,
}

/// A hit in memory is answered here and now.
pub(super) fn receive(
    node: &'static Node,
    client: &Arc<Client>,
    mut head: Parts,
    body: Body,
) -> Reply {
    let settings = node.settings.load();
    let refused = |refusal: Refusal| {
        let mut answer = Answer::from(refusal);
        node.signature.sign(answer.response.headers_mut(), Handling::Refused("refused"));
        Reply::Now(answer)
    };
    if head.uri.path() == pac::PATH
        && head.uri.authority().is_none()
        && head.uri.query().is_none()
        && head.method.is_safe()
    {
        let asker = client.origin(&settings, &head.headers);
        if pac::is_for(asker) {
            let response = pac::script(node, asker);
            return Reply::Now(Answer { response, tier: Tier::Shoal, basis: Basis::Passing });
        }
    }
    let mut visit = match Visit::new(node, &settings, client, &mut head) {
        Ok(visit) => visit,
        Err(refusal) => return refused(refusal),
    };
    if !visit.ask.is_query() && body.left() == Some(0) && visit.why_pass().is_none() {
        if visit.needs_cleaning() {
            visit.clean(&settings, client);
        }
        match cache::hit_at_once(node, &visit.ask) {
            Some(Hit::Verbatim(hit)) => return Reply::Verbatim(hit),
            Some(Hit::Tailored(answer)) => {
                node.crowds.note(node, &visit.ask, &answer, || visit.client_id(&settings, client));
                let response = visit.present(&settings, answer.response);
                return Reply::Now(Answer { response, ..answer });
            }
            None => {}
        }
    }

    let place = match node.load.admit_waiter(&settings.config.limits) {
        Ok(place) => place,
        Err(refusal) => return refused(refusal),
    };
    let (client, settings) = (client.clone(), arc_swap::Guard::into_inner(settings));
    Reply::Later(Box::pin(async move {
        let _until_answered = place;
        visit.serve(node, &settings, &client, head, body).await
    }))
}

impl Visit {
    /// Takes the fields out of `head`.
    fn new(
        node: &Node,
        settings: &Settings,
        client: &Client,
        head: &mut Parts,
    ) -> Result<Self, Refusal> {
        check_limits(head, &settings.config.limits)?;
        let arrival = Arrival::of(settings, &head.uri);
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
            _ => return Err(Refusal::new(StatusCode::BAD_REQUEST, "the target must be a path")),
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
        let mut ask = Ask::new(site.clone(), terms, key, canonical, headers, arrived);
        (ask.method, ask.own_writes) = (head.method.clone(), own_writes.unwrap_or_default());
        ask.audience = audience;
        let reported =
            ask.headers.get(pass::X_FORWARDED_PROTO).filter(|_| client.is_trusted(settings));
        let is_secure = reported.map_or(client.is_secure, |scheme| scheme == "https");
        let scheme = if is_secure { "https" } else { "http" };
        Ok(Self { ask, host, by_proxy, was_redirected, raw_target, is_clean: false, scheme })
    }

    async fn serve(
        mut self,
        node: &'static Node,
        settings: &Arc<Settings>,
        client: &Arc<Client>,
        head: Parts,
        mut body: Body,
    ) -> Answer {
        if fields::members(&self.ask.headers, &header::VIA).filter(|via| VIA == **via).count()
            >= MAX_HOPS
        {
            return Answer::refusal(StatusCode::LOOP_DETECTED, "the origin leads back to Shoal");
        } else if head.method == "PURGE" {
            return Box::pin(self.purge(node, settings, client)).await;
        }
        let may_be_query =
            self.ask.terms.cache_queries && matches!(head.method.as_str(), "POST" | "QUERY");
        let is_read = may_be_query || head.method.is_safe() || head.method == "QUERY";
        let mut why = self.why_pass();
        if may_be_query && why.is_none() {
            match body.gather(self.ask.terms.max_query_size).await {
                Ok(Ok(query)) => {
                    self.key_by(query);
                    body = Body::EMPTY;
                }
                Ok(Err(large)) => (body, why) = (large, Some(Why::Bypass)),
                Err(broken) => return crate::origin::Unanswered::from(&broken).refusal.into(),
            }
        } else if self.ask.is_query() {
            why = Some(Why::Method);
        } else if body.left() != Some(0) {
            why = Some(Why::Bypass);
        }

        let mut answer = match why {
            Some(why) => {
                let passage = Passage { visit: &mut self, head, body, why, is_read };
                Box::pin(pass::pass(node, settings, client, passage)).await
            }
            None => {
                self.introduce(settings, client, &head);
                self.clean(settings, client);
                let headers = std::mem::take(&mut self.ask.headers);
                cache::answer(node, Ask { headers, ..self.ask.clone() }).await
            }
        };
        // A redirect to a peer names no origin, though the two may share a host.
        if answer.tier != Tier::Shoal {
            answer.response = self.present(settings, answer.response);
        }
        answer
    }

    /// Why a read must not use the cache, if it must not.
    fn why_pass(&self) -> Option<Why> {
        let Ask { terms, headers, .. } = &self.ask;
        let has = |name| headers.contains_key(name);
        if terms.bypass || (terms.cookies == Cookies::Bypass && has(header::COOKIE)) {
            return Some(Why::Bypass);
        }
        // RFC 9111 §4.3.2: these conditions are not for a cache to evaluate.
        let is_for_origin = |name| matches!(name, &header::IF_MATCH | &header::IF_UNMODIFIED_SINCE);
        (headers.keys().any(is_for_origin) || pass::wants_websocket(headers))
            .then_some(Why::Request)
    }

    /// Whether the fields, as they are, might choose another variant than they would once cleaned.
    fn needs_cleaning(&self) -> bool {
        let Ask { terms, headers, .. } = &self.ask;
        terms.reads_body()
            || (terms.cookies == Cookies::Strip && headers.contains_key(header::COOKIE))
            || headers.keys().any(|name| fields::is_unkeyed(name.as_str()))
    }

    /// Leaves the fields that may go to the origin on behalf of all clients.
    fn clean(&mut self, settings: &Settings, client: &Client) {
        if std::mem::replace(&mut self.is_clean, true) {
            return;
        }
        let chain = self.forwarded_for(settings, client);
        let Ask { site, terms, headers, .. } = &mut self.ask;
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
        headers.extend(site.pass_host.then(|| (header::HOST, self.host.clone())));
        headers.extend(chain.map(|chain| (pass::X_FORWARDED_FOR, chain)));
    }

    /// The client's address, after those that a trusted proxy has named.
    pub(super) fn forwarded_for(
        &self,
        settings: &Settings,
        client: &Client,
    ) -> Option<HeaderValue> {
        let earlier = self.ask.headers.get_all(pass::X_FORWARDED_FOR).into_iter();
        let earlier = earlier.filter(|_| client.is_trusted(settings)).map(HeaderValue::as_bytes);
        let own = client.ip.to_string();
        HeaderValue::from_bytes(
            &earlier.chain([own.as_bytes()]).collect::<Vec<_>>().join(&b", "[..]),
        )
        .ok()
    }

    fn key_by(&mut self, query: Bytes) {
        let ask = &mut self.ask;
        let field = |name| ask.headers.get(name).map(HeaderValue::as_bytes).unwrap_or_default();
        let (kind, coding) = (field(header::CONTENT_TYPE), field(header::CONTENT_ENCODING));
        let parts = [ask.method.as_str().as_bytes(), kind, coding, &query];
        ask.key = ask.site.key(self.host.to_str().unwrap_or_default(), &ask.target, &parts);
        ask.query = query;
    }

    async fn purge(&self, node: &'static Node, settings: &Settings, client: &Client) -> Answer {
        let is_listed = Network::any_contains(&settings.config.invalidation.purge_from, client.ip);
        if !is_listed && !settings.is_admin(&self.ask.headers) {
            let reason = "PURGE needs the admin token, or an address in invalidation.purge_from";
            return Answer::refusal(StatusCode::FORBIDDEN, reason);
        }
        let soft = self.ask.headers.contains_key("soft-purge");
        let response =
            admin::json(&admin::purge_url(node, &self.ask.site, &self.ask.target, soft).await);
        Answer { response, tier: Tier::Shoal, basis: Basis::Passing }
    }

    /// Puts Shoal's URLs in the place of the origin's.
    fn present(&self, settings: &Settings, mut response: Response<Body>) -> Response<Body> {
        let Ask { site, terms, .. } = &self.ask;
        let headers = response.headers();
        let rewritten =
            terms.rewrite_links.clone().filter(|_| response.status() == 200 && is_text(headers));
        let locates = headers.contains_key(header::LOCATION)
            || headers.contains_key(header::CONTENT_LOCATION);
        if self.by_proxy || (rewritten.is_none() && !locates) {
            return response;
        }
        let links = self.links(site, settings);
        links.relocate(response.headers_mut());
        let Some(names) = rewritten else { return response };
        fields::remove_where(response.headers_mut(), |name| {
            matches!(name, "content-length" | "accept-ranges" | "content-md5" | "content-digest")
        });
        response.map(|body| rewrite_links(body, names, links))
    }

    fn links(&self, site: &Arc<Site>, settings: &Settings) -> Links {
        let base = format!("{}://{}", self.scheme, self.host.to_str().unwrap_or_default());
        Links { site: site.clone(), keys: settings.link_keys.clone(), base }
    }
}

impl Client {
    /// The nearest address on the request's way that is not a trusted proxy's.
    pub(super) fn origin(&self, settings: &Settings, request: &HeaderMap) -> std::net::IpAddr {
        let (trusted, mut nearest) = (&settings.config.http.trusted_proxies, self.ip);
        let mut named: Vec<_> = fields::members(request, &pass::X_FORWARDED_FOR).collect();
        while Network::any_contains(trusted, nearest)
            && let Some(Ok(further)) = named.pop().map(|ip| String::from_utf8_lossy(ip).parse())
        {
            nearest = further;
        }
        nearest
    }

    pub(super) fn is_trusted(&self, settings: &Settings) -> bool {
        Network::any_contains(&settings.config.http.trusted_proxies, self.ip)
    }
}

fn is_text(headers: &HeaderMap) -> bool {
    let kind =
        headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).unwrap_or("text/");
    let is_encoded =
        headers.get(header::CONTENT_ENCODING).is_some_and(|coding| coding != "identity");
    !is_encoded && ["text/", "json", "html", "octet-stream"].iter().any(|part| kind.contains(part))
}

/// On HTTP/1 the size of the fields was checked as they came.
fn check_limits(head: &Parts, limits: &Limits) -> Result<(), Refusal> {
    let too_large = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
    let size = || {
        head.headers
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len() + 4)
            .sum::<usize>()
    };
    let target = head.uri.path_and_query().map_or(0, |target| target.as_str().len());
    if head.method == Method::CONNECT || head.method == Method::TRACE {
        Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, "Shoal neither tunnels nor traces"))
    } else if ByteSize(target as u64) > limits.url_length {
        Err(Refusal::limit(StatusCode::URI_TOO_LONG, "url_length", limits.url_length))
    } else if head.headers.len() > limits.header_count.get().into() {
        Err(Refusal::limit(too_large, "header_count", limits.header_count))
    } else if head.version == Version::HTTP_2 && ByteSize(size() as u64) > limits.header_size {
        Err(Refusal::limit(too_large, "header_size", limits.header_size))
    } else {
        Ok(())
    }
}

/// RFC 9112 §3.2.
fn host_of(head: &Parts, client: &Client) -> Result<HeaderValue, Refusal> {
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
    .ok_or_else(|| Refusal::new(StatusCode::BAD_REQUEST, "the request needs one valid Host"))
}
