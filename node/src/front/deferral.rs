//! `TCP_DEFER_ACCEPT`, while connections are many and short.
//!
//! With it, a connection wakes the node once, when its request has come, and not twice. That saves
//! a fifth of the CPU of a small hit. But a client that sends nothing is then unseen for a second,
//! which is no bargain for a quiet node.

use std::time::Duration;

use nix::{libc, sys::socket::setsockopt};
use option::DeferAccept;

use crate::base::{metrics::METRICS, tcp::Listener};

const INTERVAL: Duration = Duration::from_millis(250);
/// Deferral is on after so many connections have ended within one interval.
const MANY: u64 = 250;

/// No crate has this option ready. The macro passes the kernel a pointer to an `int`, with its size,
/// which is what tcp(7) asks for.
mod option {
    use nix::{libc, setsockopt_impl, sockopt_impl};

    sockopt_impl!(DeferAccept, SetOnly, libc::IPPROTO_TCP, libc::TCP_DEFER_ACCEPT, libc::c_int);
}

pub(super) struct Deferral<'a> {
    listener: &'a Listener,
    is_on: bool,
}

impl<'a> Deferral<'a> {
    pub(super) fn new(listener: &'a Listener) -> Self {
        Self { listener, is_on: false }
    }

    /// Never returns.
    pub(super) async fn follow_load(&mut self) {
        loop {
            let before = METRICS.connections_closed.get();
            tokio::time::sleep(INTERVAL).await;
            self.set(METRICS.connections_closed.get() - before >= MANY);
        }
    }

    /// Says whether it was on, so that the kernel may still hold connections back.
    pub(super) fn end(&mut self) -> bool {
        let was_on = self.is_on;
        self.set(false);
        was_on
    }

    fn set(&mut self, is_on: bool) {
        if std::mem::replace(&mut self.is_on, is_on) != is_on {
            let seconds = libc::c_int::from(is_on);
            let _ = setsockopt(self.listener, DeferAccept, &seconds);
        }
    }
}
