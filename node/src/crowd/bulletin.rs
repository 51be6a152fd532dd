//! What nodes tell each other about their demand and their load.

use std::{
    collections::HashMap,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use shoal_membership::NodeId;
use shoal_policy::crowd::{Condition, Demand, Pins};
use shoal_storage::Key;

use super::{Crowds, TRANSFERS};
use crate::{node::Node, peer};

/// A bulletin that is older says nothing.
const VALIDITY: Duration = Duration::from_secs(3);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Bulletin {
    from: NodeId,
    news: News,
    transfers: u32,
    is_saturated: bool,
    pins_digest: u64,
    /// Only for a peer whose digest is known to differ.
    pins: Option<Pins>,
}

/// One node's last second.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct News {
    pub(super) requests: u32,
    pub(super) top: Vec<(Key, Demand)>,
    pub(super) widths: Vec<(Key, usize)>,
}

#[derive(Default)]
pub(super) struct Board {
    pub(super) own: Mutex<News>,
    heard: Mutex<HashMap<NodeId, (Instant, News)>>,
}

impl Board {
    pub(super) fn of_peers(&self) -> Vec<News> {
        let mut heard = self.heard.lock();
        heard.retain(|_, (at, _)| at.elapsed() < VALIDITY);
        heard.values().map(|(_, news)| news.clone()).collect()
    }
}

impl Crowds {
    /// Trades bulletins with `peers`, and returns those that now have the same pins.
    pub(crate) async fn tell(
        &self,
        node: &'static Node,
        peers: Vec<NodeId>,
        time_limit: Duration,
    ) -> Vec<NodeId> {
        let tell = async |peer| {
            let began = Instant::now();
            let answer =
                peer::trade_bulletins(node, peer, self.bulletin(node, None), time_limit).await;
            let condition =
                answer.as_ref().map_or(Condition::SILENT, |it| it.condition(began.elapsed()));
            self.targets.lock().hear(peer, condition);
            let mut theirs = self.read(node, answer.ok()?).await;
            if theirs != self.pins.digest() {
                let ours = self.bulletin(node, Some(theirs));
                theirs = self
                    .read(node, peer::trade_bulletins(node, peer, ours, time_limit).await.ok()?)
                    .await;
            }
            (theirs == self.pins.digest()).then_some(peer)
        };
        self.targets.lock().hear(node.id, self.bulletin(node, None).condition(Duration::ZERO));
        join_all(peers.into_iter().map(tell)).await.into_iter().flatten().collect()
    }

    fn bulletin(&self, node: &Node, their_digest: Option<u64>) -> Bulletin {
        let pins_digest = self.pins.digest();
        Bulletin {
            from: node.id,
            news: self.board.own.lock().clone(),
            transfers: TRANSFERS.load(Relaxed),
            is_saturated: node.monitor.health.lock().cause.is_some(),
            pins_digest,
            pins: their_digest
                .filter(|&theirs| theirs != pins_digest)
                .map(|_| Pins::clone(&self.pins.current())),
        }
    }

    /// Returns the digest of the sender's pins.
    async fn read(&self, node: &'static Node, bulletin: Bulletin) -> u64 {
        self.board.heard.lock().insert(bulletin.from, (Instant::now(), bulletin.news));
        if let Some(theirs) = bulletin.pins {
            let merge = |ours: &mut Pins| {
                ours.merge(theirs);
                Ok(())
            };
            // If they cannot be saved, the digests still differ and they come again.
            let _ = self.pins.change(node, merge).await;
        }
        bulletin.pins_digest
    }
}

/// The answer to a peer's bulletin.
pub(crate) async fn trade(node: &'static Node, theirs: Bulletin) -> Bulletin {
    let their_digest = node.crowds.read(node, theirs).await;
    node.crowds.bulletin(node, Some(their_digest))
}

impl Bulletin {
    fn condition(&self, delay: Duration) -> Condition {
        Condition { transfers: self.transfers, is_saturated: self.is_saturated, delay }
    }
}
