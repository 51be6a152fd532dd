//! Which nodes an object belongs on: the rendezvous hash, with the operator's pins applied.

use std::{
    io,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::SystemTime,
};

use shoal_membership::{Member, Membership, NodeId, Slot, View};
use shoal_policy::{
    Stamp,
    crowd::{Pattern, Pins, Spread},
};
use shoal_storage::Key;
use tokio::sync::Notify;

use super::pins::{PinError, PinStore};
use crate::{
    base::{clock::Clock, state_files::StateFiles},
    model::{CacheMeta, CacheRequest, Record},
    site::{LiveSettings, PathRules, Site},
};

pub(crate) struct Placement {
    pub(crate) pins: PinStore,
    /// When the members or the pins last changed.
    changed_at: AtomicU64,
    changed: Notify,
    settings: &'static LiveSettings,
    clock: &'static Clock,
}

/// Where one object belongs, in whatever view of the cluster.
pub(crate) struct Place {
    slot: Slot,
    pin: Option<Spread>,
}

impl Placement {
    /// Blocks.
    pub(crate) fn open(
        files: &'static StateFiles,
        settings: &'static LiveSettings,
        clock: &'static Clock,
    ) -> io::Result<Self> {
        let pins = PinStore::open(files)?;
        Ok(Self { pins, changed_at: AtomicU64::new(0), changed: Notify::new(), settings, clock })
    }

    pub(crate) fn of_request(&self, request: &CacheRequest) -> Place {
        self.of(&request.site, &request.key, &request.target, &request.rules)
    }

    /// `None` if the record's site no longer exists.
    pub(crate) fn of_record(&self, key: &Key, record: &Record) -> Option<Place> {
        let CacheMeta { site, target, .. } = &record.meta;
        let settings = self.settings.load();
        let site = settings.sites.named(site)?;
        Some(self.of(site, key, target, &site.rules_for(target)))
    }

    pub(crate) fn of(&self, site: &Site, key: &Key, target: &str, rules: &PathRules) -> Place {
        let pin = self.pins.current().find(&site.name, target).cloned();
        Place { slot: site.slot(key, target, rules), pin }
    }

    pub(super) fn is_pinned(&self, request: &CacheRequest) -> bool {
        self.pins.current().find(&request.site.name, &request.target).is_some()
    }

    /// Sets a pin, or lifts it.
    pub(crate) async fn set_pin(
        &self,
        pattern: Pattern,
        spread: Option<Spread>,
    ) -> Result<(), PinError> {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        self.change_pins(|pins| pins.set(pattern, spread, wall).map_err(PinError::TooMany)).await
    }

    pub(super) async fn merge_pins(&self, theirs: Pins) -> Result<(), PinError> {
        let merge = |ours: &mut Pins| {
            ours.merge(theirs);
            Ok(())
        };
        self.change_pins(merge).await
    }

    /// Copies that were made before this time may be on the wrong nodes.
    pub(crate) fn changed_at(&self) -> Stamp {
        Stamp(self.changed_at.load(Relaxed))
    }

    /// Waits for a change since this last returned. There may be only one caller.
    pub(crate) async fn changed(&self) {
        self.changed.notified().await;
    }

    /// Notes each change of the members that moves keys. Returns when the membership ends.
    pub(crate) async fn follow(&self, membership: &Membership) {
        let mut changes = membership.changes();
        let mut before = Vec::new();
        loop {
            let now = owners_in(&membership.view());
            if now != before {
                before = now;
                self.note_change();
            }
            let Ok(()) = changes.changed().await else { return };
        }
    }

    async fn change_pins(
        &self,
        change: impl FnOnce(&mut Pins) -> Result<(), PinError>,
    ) -> Result<(), PinError> {
        if self.pins.change(change).await? {
            self.note_change();
        }
        Ok(())
    }

    fn note_change(&self) {
        self.changed_at.store(self.clock.now().0, Relaxed);
        self.changed.notify_one();
    }
}

/// All about the members that placement depends on. A restart counts, since it may lose copies.
fn owners_in(view: &View) -> Vec<impl PartialEq + use<>> {
    let owners = view.members().filter(|member| member.is_up() && member.profile.role.owns_keys());
    owners
        .map(|Member { id, boot, profile, .. }| (*id, *boot, profile.weight, profile.zone.clone()))
        .collect()
}

impl Place {
    /// In failover order.
    pub(crate) fn owners<'a>(&self, view: &'a View) -> Vec<&'a Member> {
        let mut owners = view.owners(self.slot);
        if let Some(Spread::Nodes(names)) = &self.pin {
            owners.sort_by_key(|member| !names.contains(&member.profile.name));
        }
        owners
    }

    /// The first `width` owners, or as many as a pin asks for.
    pub(crate) fn serving<'a>(&self, view: &'a View, width: usize) -> Vec<&'a Member> {
        let mut owners = self.owners(view);
        let pinned = match &self.pin {
            None => 0,
            Some(Spread::Copies(count)) => count.get().into(),
            Some(Spread::Nodes(names)) => {
                owners.iter().filter(|owner| names.contains(&owner.profile.name)).count()
            }
        };
        owners.truncate(width.max(pinned));
        owners
    }

    /// The nodes that keep a copy once it has been hit.
    pub(crate) fn keepers<'a>(&self, view: &'a View) -> Vec<&'a Member> {
        self.serving(view, 2)
    }

    /// The primary, if what this node holds is a second copy. A pin asks for all its copies, so
    /// those count as owned.
    pub(crate) fn primary_elsewhere(&self, view: &View) -> Option<NodeId> {
        self.primary_among(&self.owners(view), view.me.id)
    }

    /// The same, for owners that are ranked already.
    pub(crate) fn primary_among(&self, owners: &[&Member], me: NodeId) -> Option<NodeId> {
        let primary = owners.first()?.id;
        (primary != me && self.pin.is_none()).then_some(primary)
    }

    /// The peers that may hold it, likeliest first. It may still be where it was before a pin.
    pub(crate) fn likely_holders<'a>(&self, view: &'a View) -> Vec<&'a Member> {
        let mut holders = view.likely_holders(self.slot);
        if self.pin.is_some()
            && let Some(first) = self.owners(view).into_iter().find(|owner| owner.id != view.me.id)
            && !holders.contains(&first)
        {
            holders.insert(0, first);
        }
        holders
    }
}
