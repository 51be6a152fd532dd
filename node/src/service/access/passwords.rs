//! Checking passwords with bcrypt: once for each, one at a time, and away from the reactor.

use std::{net::IpAddr, sync::Arc};

use quick_cache::sync::Cache;
use tokio::sync::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    base::{blocking::blocking, metrics::METRICS},
    service::client_limits::ClientKey,
    site::PasswordHash,
};

const REMEMBERED_RIGHT: usize = 65_536;
const REMEMBERED_WRONG: usize = 4096;
const QUEUES: usize = 64;

pub(crate) struct Passwords {
    /// Apart from the wrong ones, so that guesses cannot push these out.
    right: Cache<Fingerprint, ()>,
    wrong: Cache<Fingerprint, ()>,
    /// Only the first in each of these waits for `turn`, so one client's guesses delay others little.
    queues: [Mutex<()>; QUEUES],
    turn: Mutex<()>,
}

/// Of one password for one hash.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Fingerprint(u128);

/// A password that has not been checked against this hash yet.
pub(in crate::service) struct PasswordCheck {
    pub(super) hash: Arc<PasswordHash>,
    pub(super) password: Vec<u8>,
}

impl Default for Passwords {
    fn default() -> Self {
        Self {
            right: Cache::new(REMEMBERED_RIGHT),
            wrong: Cache::new(REMEMBERED_WRONG),
            queues: [const { Mutex::const_new(()) }; QUEUES],
            turn: Mutex::new(()),
        }
    }
}

impl Passwords {
    /// Whether the password is right, if that is known.
    pub(super) fn verdict(&self, hash: &PasswordHash, password: &[u8]) -> Option<bool> {
        let key = key_of(hash, password);
        self.right.get(&key).map(|()| true).or_else(|| self.wrong.get(&key).map(|()| false))
    }

    /// Makes the verdict known.
    pub(super) async fn check(&'static self, check: PasswordCheck, client: IpAddr) {
        let PasswordCheck { hash, password } = check;
        let queue = xxh3_64(&ClientKey::of(client).bytes()) as usize % QUEUES;
        let _first_in_queue = self.queues[queue].lock().await;
        if self.verdict(&hash, &password).is_some() {
            return;
        }
        // The turn goes with the work, which does not stop if its client hangs up.
        let turn = self.turn.lock().await;
        blocking(move || {
            if self.verdict(&hash, &password).is_none() {
                METRICS.password_checks.add(1);
                let is_right = bcrypt::verify(&password, &hash.bcrypt).unwrap_or(false);
                let verdicts = if is_right { &self.right } else { &self.wrong };
                verdicts.insert(key_of(&hash, &password), ());
            }
            drop(turn);
        })
        .await;
    }
}

fn key_of(hash: &PasswordHash, password: &[u8]) -> Fingerprint {
    let digest = blake3::keyed_hash(&hash.id, password);
    Fingerprint(u128::from_le_bytes(std::array::from_fn(|n| digest.as_bytes()[n])))
}
