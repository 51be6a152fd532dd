//! The addresses of host names, kept for a while, and for as long as the resolver fails.
//!
//! The system's resolver is used, so that a name means what it means to curl on the same machine.
//! It blocks, so each look-up gets a thread of its own, and none of those that wait for the disk.

use std::{
    convert::Infallible,
    io,
    net::{IpAddr, ToSocketAddrs},
    sync::{Arc, LazyLock},
    time::{Duration, Instant},
};

use quick_cache::sync::Cache;
use tokio::{
    sync::{Semaphore, watch},
    time::timeout_at,
};
use tracing::warn;

/// The system's resolver does not tell a record's own lifetime.
const LIFETIME: Duration = Duration::from_secs(30);
/// The lifetime of a failure, and of addresses that have not answered.
const SHORT_LIFETIME: Duration = Duration::from_secs(1);
/// How long requests wait for new addresses, while there are old ones.
const REFRESH_WAIT: Duration = Duration::from_millis(250);

/// For the whole process, so that a reload loses no address.
static NAMES: LazyLock<Cache<String, watch::Sender<Name>>> = LazyLock::new(|| Cache::new(1024));
static THREADS: Semaphore = Semaphore::const_new(64);

/// Never empty.
pub(super) type Addresses = Arc<[IpAddr]>;

#[derive(Clone, Debug, Default)]
struct Name {
    /// From the last look-up that succeeded.
    addresses: Option<Addresses>,
    /// Of the last look-up.
    error: Option<String>,
    expires: Option<Instant>,
    looking_since: Option<Instant>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Wait {
    No,
    Until(Instant),
    ForAnswer,
}

pub(super) async fn resolve(host: &str) -> io::Result<Addresses> {
    if let Ok(address) = host.parse() {
        return Ok([address].into());
    }
    let Ok(name) = NAMES.get_or_insert_with(host, || Ok::<_, Infallible>(Default::default()));
    let now = Instant::now();
    if name.send_if_modified(|name| name.begin_if_due(now)) {
        start_look_up(host, &name);
    }

    let mut changes = name.subscribe();
    let wait = changes.borrow().wait();
    let answered = async { drop(changes.wait_for(|name| name.looking_since.is_none()).await) };
    match wait {
        Wait::No => {}
        Wait::Until(end) => drop(timeout_at(end.into(), answered).await),
        Wait::ForAnswer => answered.await,
    }
    let Name { addresses, error, .. } = name.borrow().clone();
    addresses.ok_or_else(|| io::Error::other(format!("{host}: {}", error.unwrap_or_default())))
}

/// None of the host's addresses has answered, so it may have moved.
pub(super) fn doubt(host: &str) {
    let soon = Instant::now() + SHORT_LIFETIME;
    if let Some(name) = NAMES.get(host) {
        name.send_modify(|name| name.expires = name.expires.min(Some(soon)));
    }
}

fn start_look_up(host: &str, name: &watch::Sender<Name>) {
    let finish = |name: &watch::Sender<Name>, host: &str, found| {
        name.send_modify(|name| {
            if let (Err(error), Some(_), None) = (&found, &name.addresses, &name.error) {
                warn!(host, %error, "cannot resolve a name; using its last addresses");
            }
            name.finish(found, Instant::now());
        });
    };
    let Ok(turn) = THREADS.try_acquire() else {
        return finish(name, host, Err(io::Error::other("too many look-ups are unanswered")));
    };
    let own_host = host.to_owned();
    let own_name = name.clone();
    let spawned = std::thread::Builder::new().name("resolver".into()).spawn(move || {
        let found = (own_host.as_str(), 0).to_socket_addrs();
        finish(&own_name, &own_host, found.map(|all| all.map(|found| found.ip()).collect()));
        drop(turn);
    });
    if let Err(error) = spawned {
        finish(name, host, Err(error));
    }
}

impl Name {
    /// True if the caller must now start a look-up.
    fn begin_if_due(&mut self, now: Instant) -> bool {
        let is_due = self.looking_since.is_none() && self.expires.is_none_or(|end| end <= now);
        if is_due {
            self.looking_since = Some(now);
        }
        is_due
    }

    fn wait(&self) -> Wait {
        match self.looking_since {
            None => Wait::No,
            Some(_) if self.addresses.is_none() => Wait::ForAnswer,
            Some(_) if self.error.is_some() => Wait::No,
            Some(since) => Wait::Until(since + REFRESH_WAIT),
        }
    }

    fn finish(&mut self, found: io::Result<Vec<IpAddr>>, now: Instant) {
        self.error = match found {
            Ok(addresses) if addresses.is_empty() => Some("it has no address".to_owned()),
            Ok(addresses) => {
                self.addresses = Some(addresses.into());
                None
            }
            Err(error) => Some(error.to_string()),
        };
        self.expires = Some(now + if self.error.is_some() { SHORT_LIFETIME } else { LIFETIME });
        self.looking_since = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_look_up_runs_at_a_time_and_a_failure_keeps_the_last_addresses() {
        let address = IpAddr::from([127, 0, 0, 7]);
        let start = Instant::now();
        let mut name = Name::default();
        assert!(name.begin_if_due(start) && !name.begin_if_due(start + LIFETIME));
        assert_eq!(name.wait(), Wait::ForAnswer);
        name.finish(Ok(vec![address]), start);
        assert!(!name.begin_if_due(start + LIFETIME / 2));
        assert_eq!(name.wait(), Wait::No);

        let later = start + LIFETIME;
        assert!(name.begin_if_due(later));
        assert_eq!(name.wait(), Wait::Until(later + REFRESH_WAIT));
        name.finish(Err(io::ErrorKind::TimedOut.into()), later);
        assert_eq!(name.addresses.as_deref(), Some(&[address][..]));

        assert!(name.begin_if_due(later + SHORT_LIFETIME));
        assert_eq!(name.wait(), Wait::No);
    }
}
