//! The bulk path: large bodies over plain TCP, with `sendfile` on the owner and `splice` on the
//! entry node.
//!
//! ```text
//! entry node                                     owner
//!     │ ───────────── QUIC: fetch ─────────────▶   │
//!     │ ◀──────────── QUIC: head and ticket ────   │
//!     │ ───────────── TCP: the ticket's claim ─▶   │
//!     │ ◀──────────── TCP: its receipt, body ───   │
//! ```
//!
//! The call's QUIC stream stays open meanwhile. On it the entry node may ask for the body after all,
//! the owner says why a body broke off, and each learns that the other has gone. A TCP connection
//! carries one body at a time, and is used again only after all of that has been read.

mod pool;
mod receive;
mod send;
mod tickets;

use std::time::Duration;

use pool::Pool;
pub(crate) use tickets::IssuedTicket;
use tickets::Tickets;
use tokio::sync::Semaphore;

/// The owner closes a connection that has been idle for so long. The entry node does so earlier.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// What the entry node writes on the QUIC stream to get the body there.
const FALL_BACK: [u8; 1] = [0];

pub(crate) struct Bulk {
    tickets: Tickets,
    /// For the connections that this node accepts.
    slots: Semaphore,
    pub(crate) pool: Pool,
}

impl Bulk {
    /// It makes so many connections at most, and accepts twice as many.
    pub(crate) fn new(connections: usize) -> Self {
        Self {
            tickets: Tickets::default(),
            slots: Semaphore::new(2 * connections),
            pool: Pool::new(connections),
        }
    }
}
