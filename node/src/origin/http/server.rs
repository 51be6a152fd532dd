//! The servers of an HTTP origin, and when a request goes on to the next.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use http::{StatusCode, Uri};
use parking_lot::Mutex;
use quick_cache::sync::Cache;

use super::client::RequestKind;
use crate::origin::{
    error::OriginError,
    health::OriginHealth,
    urls::{OriginUrl, OriginUrls},
};

/// How long a server that failed is tried last.
const DOWN_TIME: Duration = Duration::from_secs(5);
/// Each has its own series in the metrics.
const MAX_OTHER_HOSTS: usize = 32;

pub(super) struct Servers {
    site: String,
    /// In the order of the settings.
    pub(super) own: Vec<Server>,
    /// The hosts that links and redirects have lately led to, by scheme and authority.
    others: Cache<String, Arc<OriginHealth>>,
}

pub(super) struct Server {
    pub(super) url: OriginUrl,
    pub(super) health: Arc<OriginHealth>,
    failed_at: Mutex<Option<Instant>>,
}

/// What follows from one server's answer, as nginx's `proxy_next_upstream` decides it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Failover {
    Answered,
    TryNext,
    /// The server has failed, but may have acted on a request that must not be repeated.
    GiveUp,
}

impl Servers {
    /// A server that is among the `known` ones keeps its breaker and its statistics.
    pub(super) fn new(site: &str, urls: &OriginUrls, mut known: Vec<Arc<OriginHealth>>) -> Self {
        let mut own = Vec::new();
        for url in urls.iter() {
            let name = url.to_string();
            let health = match known.iter().find(|health| health.origin == name) {
                Some(health) => health.clone(),
                None => known.push_mut(Arc::new(OriginHealth::new(site, name))).clone(),
            };
            own.push(Server { url: url.clone(), health, failed_at: Mutex::new(None) });
        }
        Self { site: site.to_owned(), own, others: Cache::new(MAX_OTHER_HOSTS) }
    }

    /// Those that failed lately come last.
    pub(super) fn in_order(&self, now: Instant) -> Vec<&Server> {
        let mut servers: Vec<_> = self.own.iter().collect();
        servers.sort_by_key(|server| server.is_marked_down(now));
        servers
    }

    /// The site's own server that has the authority of `uri`.
    pub(super) fn at(&self, uri: &Uri) -> Option<&Server> {
        let authority = uri.authority()?.as_str();
        self.own.iter().find(|server| server.url.is_at(authority))
    }

    pub(super) fn has_tls(&self) -> bool {
        self.own.iter().any(|server| server.url.has_tls())
    }

    pub(super) fn health_of(&self, uri: &Uri) -> Arc<OriginHealth> {
        if let Some(server) = self.at(uri) {
            return server.health.clone();
        }
        let authority = uri.authority().map_or("", |authority| authority.as_str());
        let name = format!("{}://{authority}", uri.scheme_str().unwrap_or_default());
        let new = || Ok::<_, Infallible>(Arc::new(OriginHealth::new(&self.site, name.clone())));
        let Ok(health) = self.others.get_or_insert_with(&name, new);
        health
    }

    /// The site's own first. A URL that is listed twice comes once.
    pub(super) fn health(&self) -> Vec<Arc<OriginHealth>> {
        let mut others: Vec<_> = self.others.iter().map(|(_, health)| health).collect();
        others.sort_by(|a, b| a.origin.cmp(&b.origin));
        let mut all = Vec::<Arc<OriginHealth>>::new();
        for health in self.own.iter().map(|server| server.health.clone()).chain(others) {
            if !all.iter().any(|earlier| earlier.origin == health.origin) {
                all.push(health);
            }
        }
        all
    }
}

impl Server {
    fn is_marked_down(&self, now: Instant) -> bool {
        self.failed_at.lock().is_some_and(|at| now.duration_since(at) < DOWN_TIME)
    }

    pub(super) fn mark_down(&self, now: Instant) {
        *self.failed_at.lock() = Some(now);
    }
}

impl Failover {
    pub(super) fn after(answer: Result<StatusCode, &OriginError>, kind: RequestKind) -> Self {
        match answer {
            Ok(StatusCode::TOO_MANY_REQUESTS) if kind == RequestKind::SharedRead => Self::TryNext,
            Ok(status) if !matches!(status.as_u16(), 502..=504) => Self::Answered,
            Err(error) if !error.may_have_been_sent() => Self::TryNext,
            _ if kind != RequestKind::Write => Self::TryNext,
            _ => Self::GiveUp,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::origin::error::{ConnectStage, NetworkCause};

    #[test]
    fn a_write_goes_to_the_next_server_only_if_it_was_never_sent() {
        let cause = NetworkCause { text: String::new(), is_timeout: false };
        let unsent = OriginError::Connect(ConnectStage::Tcp, cause);
        let sent = OriginError::Timeout(Duration::ZERO);
        for (answer, after_read, after_write) in [
            (Ok(StatusCode::OK), Failover::Answered, Failover::Answered),
            (Ok(StatusCode::INTERNAL_SERVER_ERROR), Failover::Answered, Failover::Answered),
            (Ok(StatusCode::SERVICE_UNAVAILABLE), Failover::TryNext, Failover::GiveUp),
            (Ok(StatusCode::TOO_MANY_REQUESTS), Failover::TryNext, Failover::Answered),
            (Err(&unsent), Failover::TryNext, Failover::TryNext),
            (Err(&sent), Failover::TryNext, Failover::GiveUp),
        ] {
            assert_eq!(Failover::after(answer, RequestKind::SharedRead), after_read, "{answer:?}");
            assert_eq!(Failover::after(answer, RequestKind::Write), after_write, "{answer:?}");
        }
    }

    #[test]
    fn a_server_is_marked_down_for_a_while() {
        let urls = OriginUrls::parse(&["http://a".into()]).unwrap();
        let server = Servers::new("site", &urls, Vec::new()).own.remove(0);
        let start = Instant::now();
        assert!(!server.is_marked_down(start));
        server.mark_down(start);
        assert!(server.is_marked_down(start + DOWN_TIME / 2));
        assert!(!server.is_marked_down(start + DOWN_TIME));
    }
}
