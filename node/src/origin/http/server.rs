//! One server of an HTTP origin, and when a request goes on to the next.

use std::time::{Duration, Instant};

use http::StatusCode;
use parking_lot::Mutex;

use crate::origin::{error::OriginError, urls::OriginUrl};

/// How long a server that failed is tried last.
const DOWN_TIME: Duration = Duration::from_secs(5);

pub(super) struct Server {
    pub(super) url: OriginUrl,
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

impl Server {
    pub(super) fn new(url: OriginUrl) -> Self {
        Self { url, failed_at: Mutex::new(None) }
    }

    pub(super) fn is_marked_down(&self, now: Instant) -> bool {
        self.failed_at.lock().is_some_and(|at| now.duration_since(at) < DOWN_TIME)
    }

    pub(super) fn mark_down(&self, now: Instant) {
        *self.failed_at.lock() = Some(now);
    }
}

impl Failover {
    pub(super) fn after(answer: Result<StatusCode, &OriginError>, is_read: bool) -> Self {
        match answer {
            Ok(status) if !matches!(status.as_u16(), 502..=504) => Self::Answered,
            Err(error) if !error.may_have_been_sent() => Self::TryNext,
            _ if is_read => Self::TryNext,
            _ => Self::GiveUp,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::origin::{error::NetworkCause, urls::OriginUrls};

    #[test]
    fn a_write_goes_to_the_next_server_only_if_it_was_never_sent() {
        let unsent = OriginError::Connect(NetworkCause { text: String::new(), is_timeout: false });
        let sent = OriginError::Timeout(Duration::ZERO);
        for (answer, after_read, after_write) in [
            (Ok(StatusCode::OK), Failover::Answered, Failover::Answered),
            (Ok(StatusCode::INTERNAL_SERVER_ERROR), Failover::Answered, Failover::Answered),
            (Ok(StatusCode::SERVICE_UNAVAILABLE), Failover::TryNext, Failover::GiveUp),
            (Err(&unsent), Failover::TryNext, Failover::TryNext),
            (Err(&sent), Failover::TryNext, Failover::GiveUp),
        ] {
            assert_eq!(Failover::after(answer, true), after_read, "{answer:?}");
            assert_eq!(Failover::after(answer, false), after_write, "{answer:?}");
        }
    }

    #[test]
    fn a_server_is_marked_down_for_a_while() {
        let urls = OriginUrls::parse(&["http://a".into()]).unwrap();
        let server = Server::new(urls.iter().next().unwrap().clone());
        let start = Instant::now();
        assert!(!server.is_marked_down(start));
        server.mark_down(start);
        assert!(server.is_marked_down(start + DOWN_TIME / 2));
        assert!(!server.is_marked_down(start + DOWN_TIME));
    }
}
