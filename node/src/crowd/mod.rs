//! Flash crowds: measuring demand, and sending a request to the node that should serve it.
//!
//! A request is counted by the first node that has its answer, which is usually the primary. That
//! node sees the crowd whole and at once. It may refer the request to a further rank, where it is
//! served without being counted or referred again.

mod bulletin;
mod pins;
mod place;
mod redirect;
mod watch;

use std::{
    collections::HashMap,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use anyhow::Result;
use arc_swap::ArcSwap;
pub(crate) use bulletin::{Bulletin, trade};
use http::{Method, StatusCode};
use parking_lot::Mutex;
pub(crate) use redirect::{Redirect, RedirectedRequest};
use serde::{Deserialize, Serialize};
use shoal_membership::NodeId;
use shoal_policy::{
    cache::ContentRange,
    crowd::{Alert, Bursts, COUNTED_ABOVE, ClientId, Demand, Meter, Targets, Thresholds, Wish},
};
use shoal_storage::{DataDir, Key};
pub(crate) use watch::watch;

use crate::{
    cache::{Basis, CacheRequest, CacheResponse, Hit, largest_body},
    config::Config,
    node::Node,
};

/// Demand is kept in so many parts by key, so that no lock is common to all hits.
const METERS: usize = 16;
const TRACKED_BY_EACH: usize = 64;

pub(crate) struct Crowds {
    meters: [Mutex<Meter<Key>>; METERS],
    bursts: Mutex<Bursts<Key>>,
    targets: Mutex<Targets<NodeId>>,
    snapshot: ArcSwap<CrowdSnapshot>,
    board: bulletin::Board,
    pub(crate) pins: pins::PinStore,
}

/// What requests need to know of the last second, without a lock.
#[derive(Clone, Default)]
pub(crate) struct CrowdSnapshot {
    thresholds: Option<Thresholds>,
    /// The demand that peers have counted.
    elsewhere: HashMap<Key, Demand>,
    /// The bursting objects of all nodes.
    pub(crate) widths: HashMap<Key, usize>,
    pub(crate) alert: Alert,
    pub(crate) is_bursting: bool,
    pub(crate) demand: Demand,
}

/// Who a request is for, as far as crowds are concerned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Audience {
    /// The cluster itself, or a transfer that is being resumed.
    #[default]
    Nobody,
    Client {
        id: ClientId,
        /// The size above which it may be redirected.
        redirect_above: Option<u64>,
    },
    /// A client that was sent to this node.
    Referred,
}

/// In place of a body: the node that should send it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Referral {
    pub(crate) to: NodeId,
    pub(crate) by_redirect: bool,
}

/// A large response that this node is sending. Their number is its load.
pub(crate) struct OpenTransfer;

static TRANSFERS: AtomicU32 = AtomicU32::new(0);

impl Crowds {
    /// Blocks.
    pub(crate) fn open(dir: &DataDir, config: &Config) -> Result<Self> {
        let bursts = Bursts::new(read_saved(dir, watch::HISTORY)?, config.offload.bandwidth());
        Ok(Self {
            meters: std::array::from_fn(|_| Mutex::new(Meter::new(TRACKED_BY_EACH))),
            snapshot: ArcSwap::from_pointee(CrowdSnapshot {
                thresholds: bursts.thresholds(),
                ..CrowdSnapshot::default()
            }),
            bursts: Mutex::new(bursts),
            targets: Mutex::default(),
            board: bulletin::Board::default(),
            pins: pins::PinStore::open(dir)?,
        })
    }

    pub(crate) fn snapshot(&self) -> arc_swap::Guard<std::sync::Arc<CrowdSnapshot>> {
        self.snapshot.load()
    }

    pub(crate) fn is_fit(&self, node: NodeId) -> bool {
        self.targets.lock().is_fit(node)
    }

    /// Counts a request that came in at `entry`, and says if this node should not send its body.
    pub(crate) fn refer(
        &self,
        node: &Node,
        ask: &CacheRequest,
        answer: &CacheResponse,
        entry: NodeId,
    ) -> Option<Referral> {
        let Audience::Client { id, redirect_above } = ask.audience else { return None };
        let wish = wish(|| id, ask, answer)?;
        let width = self.count(node, ask, wish);
        let by_redirect = redirect_above.is_some_and(|size| wish.bytes > size);
        let is_spread = width > 1 || self.pins.applies_to(ask);
        // What only streams through would be fetched again.
        if !(by_redirect || (is_spread && entry != node.id)) || wish.length > largest_body(node) {
            return None;
        }

        let (view, place) = (node.membership.glance(), node.place(ask));
        let mut serving: Vec<_> =
            place.serving(&view, width).iter().map(|member| member.id).collect();
        serving.retain(|&id| {
            id == node.id || node.membership.link(id).is_some_and(|link| link.is_responsive())
        });
        let to = match by_redirect {
            // A relay would cost two nodes' bandwidth.
            false if serving.contains(&entry) => entry,
            _ if !is_spread => self.targets.lock().assign([node.id])?,
            _ => self.targets.lock().assign(serving)?,
        };
        let by_redirect = by_redirect && to != entry;
        (by_redirect || to != node.id).then_some(Referral { to, by_redirect })
    }

    /// For a hit that this node sends in any case.
    pub(crate) fn note(
        &self,
        node: &Node,
        ask: &CacheRequest,
        hit: &Hit,
        client: impl Fn() -> ClientId,
    ) {
        let wish = match hit {
            _ if ask.audience == Audience::Referred => None,
            Hit::Tailored(answer) => wish(client, ask, answer),
            Hit::Verbatim(hit) => Some(hit.body().len() as u64)
                .filter(|&length| length > COUNTED_ABOVE && hit.status() == StatusCode::OK)
                .map(|length| Wish { client: client(), bytes: length, length }),
        };
        if let Some(wish) = wish {
            self.count(node, ask, wish);
        }
    }

    /// Returns the number of nodes that should serve the object.
    fn count(&self, node: &Node, ask: &CacheRequest, wish: Wish) -> usize {
        let (key, snapshot) = (ask.key, self.snapshot.load());
        let own = self.meters[key.short() as usize % METERS].lock().count(key, wish, ask.arrived);
        let demand = own + snapshot.elsewhere.get(&key).copied().unwrap_or_default();
        let width = snapshot.widths.get(&key).copied().unwrap_or(1);
        let overrun = snapshot.thresholds.filter(|thresholds| thresholds.is_overrun_by(demand));
        let needed = overrun.map_or(1, |thresholds| thresholds.width_for(demand));

        let nodes = || node.membership.glance().live_count();
        if needed > width && width < nodes() {
            let added = self.bursts.lock().widen(key, demand, nodes());
            self.targets.lock().expect_copies(node.id, added);
        }
        width.max(needed)
    }
}

fn wish(client: impl Fn() -> ClientId, ask: &CacheRequest, answer: &CacheResponse) -> Option<Wish> {
    let response = &answer.response;
    let is_shared = ask.method == Method::GET && matches!(answer.basis, Basis::Entry { .. });
    let bytes = response.body().left().filter(|&bytes| is_shared && bytes > COUNTED_ABOVE)?;
    let length = match response.status() {
        StatusCode::OK => bytes,
        StatusCode::PARTIAL_CONTENT => {
            ContentRange::parse(response.headers()).map_or(bytes, |range| range.length)
        }
        _ => return None,
    };
    Some(Wish { client: client(), bytes, length })
}

/// A file that is damaged is as good as none. Blocks.
fn read_saved<T: serde::de::DeserializeOwned + Default>(dir: &DataDir, name: &str) -> Result<T> {
    let damaged = |error| tracing::warn!(%error, "{name} is damaged; starting without it");
    let saved =
        dir.read(name)?.and_then(|json| serde_json::from_slice(&json).map_err(damaged).ok());
    Ok(saved.unwrap_or_default())
}

impl OpenTransfer {
    pub(crate) fn of(length: Option<u64>) -> Option<Self> {
        length.filter(|&length| length > shoal_storage::CHUNK)?;
        TRANSFERS.fetch_add(1, Relaxed);
        Some(Self)
    }
}

impl Drop for OpenTransfer {
    fn drop(&mut self) {
        TRANSFERS.fetch_sub(1, Relaxed);
    }
}
