//! The tickets that this node has issued and that nobody has claimed. Each works once.

use std::collections::HashMap;

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::send::Accepted;
use crate::model::{Nonce, Ticket};

pub(super) struct Tickets<C = Accepted>(Mutex<HashMap<Nonce, oneshot::Sender<C>>>);

/// The ticket is void once this is dropped.
pub(crate) struct IssuedTicket<'a, C = Accepted> {
    pub(crate) ticket: Ticket,
    /// Gives the connection on which it is claimed.
    pub(super) claimed: oneshot::Receiver<C>,
    tickets: &'a Tickets<C>,
}

impl<C> Tickets<C> {
    pub(super) fn issue(&self, length: u64, is_stored: bool) -> IssuedTicket<'_, C> {
        let claim = Nonce(rand::random());
        let ticket = Ticket { claim, receipt: Nonce(rand::random()), length, is_stored };
        let (claimer, claimed) = oneshot::channel();
        self.0.lock().insert(claim, claimer);
        IssuedTicket { ticket, claimed, tickets: self }
    }

    /// Hands the connection to the ticket's transfer. If there is no such ticket, it is dropped.
    pub(super) fn claim(&self, claim: Nonce, connection: C) -> bool {
        let claimer = self.0.lock().remove(&claim);
        claimer.is_some_and(|claimer| claimer.send(connection).is_ok())
    }
}

impl<C> Default for Tickets<C> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<C> Drop for IssuedTicket<'_, C> {
    fn drop(&mut self) {
        self.tickets.0.lock().remove(&self.ticket.claim);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_works_once_and_only_while_its_transfer_waits() {
        let tickets = Tickets::default();
        let mut issued = tickets.issue(100, true);
        let Ticket { claim, receipt, .. } = issued.ticket;
        assert!(!tickets.claim(receipt, "a stranger"));
        assert!(tickets.claim(claim, "the first"));
        assert!(!tickets.claim(claim, "the second"));
        assert_eq!(issued.claimed.try_recv(), Ok("the first"));

        let given_up = tickets.issue(100, true).ticket;
        assert!(!tickets.claim(given_up.claim, "a late one"));
        assert!(tickets.0.lock().is_empty());
    }
}
