//! The signatures that the cluster has put into links.
//!
//! Links live on in lock files, so a signature stays valid when the secret that made it is gone. The
//! old secret itself is not kept, since whoever has it could then still sign for any host.

use std::collections::BTreeSet;

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

const MAX_FOR_ONE_SITE: usize = 256;
const MAX_IN_ALL: usize = 4096;

/// Part of the data format, and of what peers tell each other.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct IssuedLink {
    pub(super) site: String,
    pub(super) scheme: String,
    pub(super) host: String,
    /// A hash of the signature, so that the time of a comparison tells nothing about it.
    pub(super) digest: String,
}

/// It only grows, so its length tells whether it has changed.
#[derive(Default)]
pub(crate) struct IssuedLinks {
    links: RwLock<BTreeSet<IssuedLink>>,
    grown: Notify,
}

impl IssuedLinks {
    pub(super) fn contains(&self, link: &IssuedLink) -> bool {
        self.links.read().contains(link)
    }

    /// Beyond the limits, a signature lasts only as long as its secret.
    pub(crate) fn add(&self, link: IssuedLink) {
        if self.contains(&link) {
            return;
        }
        let mut links = self.links.write();
        let of_site = links.iter().filter(|other| other.site == link.site);
        if links.len() < MAX_IN_ALL && of_site.count() < MAX_FOR_ONE_SITE && links.insert(link) {
            self.grown.notify_one();
        }
    }

    pub(crate) fn all(&self) -> Vec<IssuedLink> {
        self.links.read().iter().cloned().collect()
    }

    pub(crate) async fn grown(&self) {
        self.grown.notified().await;
    }
}
