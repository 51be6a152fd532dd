//! The login with which a connection last read. Its next request usually has the same.

use http::HeaderValue;
use parking_lot::Mutex;

use crate::site::{Edition, Generation};

#[derive(Default)]
pub(in crate::service) struct LastReader(Mutex<Option<(Box<[u8]>, ListedIn)>>);

/// The logins of one site, as they were at one time.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct ListedIn(pub(super) Generation, pub(super) Edition);

impl LastReader {
    /// Compares in constant time, since a proxy's connection carries several clients.
    pub(super) fn is(&self, login: &HeaderValue, listed_in: ListedIn) -> bool {
        self.0.lock().as_ref().is_some_and(|(last, then)| {
            let pairs = last.iter().zip(login.as_bytes());
            let difference = pairs.fold(0, |difference, (a, b)| difference | (a ^ b));
            *then == listed_in && last.len() == login.len() && difference == 0
        })
    }

    pub(super) fn set(&self, login: &HeaderValue, listed_in: ListedIn) {
        *self.0.lock() = Some((login.as_bytes().into(), listed_in));
    }
}
