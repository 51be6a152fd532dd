//! The cluster that is to be simulated.

use std::{fmt, time::Duration};

use clap::ValueEnum;
use serde::Serialize;
use shoal_api::ByteSize;
use shoal_storage::{CopyBudget, Policy, Size};

use super::Outages;

/// What the store keeps about a usual response, beside its body.
const RECORD: Size = Size(250);

#[derive(Clone)]
pub(crate) struct Setup {
    pub(crate) nodes: u16,
    pub(crate) room: Room,
    pub(crate) memory: Option<ByteSize>,
    pub(crate) policy: Policy,
    pub(crate) scheme: Scheme,
    pub(crate) copy_budget: CopyBudget,
    pub(crate) copy_interval: Duration,
    pub(crate) tti: Duration,
    pub(crate) redirect_above: Option<ByteSize>,
    pub(crate) outages: Outages,
    /// The time from the start in which nothing is counted.
    pub(crate) warm_up: Duration,
}

/// What one node holds.
#[derive(Clone, Copy)]
pub(crate) enum Room {
    Bodies(ByteSize),
    /// A `disk_size`, of which the store needs some for itself.
    Disk(ByteSize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Scheme {
    /// Each node by itself
    Standalone,
    /// A miss asks all siblings, and keeps what it gets
    Icp,
    /// One copy, on the primary
    Hash,
    /// Shoal's: a hit also makes a copy on the secondary
    Duplicated,
    /// That, and the entry node keeps whatever it relays on its disk
    Local,
}

impl Setup {
    /// With Shoal's defaults.
    pub(crate) fn new(nodes: u16, room: Room) -> Self {
        Self {
            nodes,
            room,
            memory: None,
            policy: Policy::default(),
            scheme: Scheme::Duplicated,
            copy_budget: CopyBudget::default(),
            copy_interval: Duration::from_secs(600),
            tti: Duration::from_secs(5),
            redirect_above: None,
            outages: Outages::Listed(Vec::new()),
            warm_up: Duration::ZERO,
        }
    }
}

impl Room {
    pub(super) fn stated(self) -> ByteSize {
        let (Self::Bodies(size) | Self::Disk(size)) = self;
        size
    }

    pub(super) fn usable(self) -> Size {
        match self {
            Self::Bodies(size) => Size(size.0),
            Self::Disk(size) => shoal_storage::usable(Size(size.0)),
        }
    }

    pub(crate) fn charge(self, body: u64) -> Size {
        match self {
            Self::Bodies(_) => Size(body),
            Self::Disk(_) => shoal_storage::charge(RECORD, Size(body)),
        }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
