//! Placement, with the operator's pins applied.

use shoal_membership::{Member, Slot, View};
use shoal_policy::crowd::Spread;
use shoal_storage::Key;

use crate::{
    cache::{CacheRequest, Record},
    node::Node,
};

/// Where one object belongs.
pub(crate) struct Place {
    slot: Slot,
    pin: Option<Spread>,
}

impl Node {
    pub(crate) fn place(&self, ask: &CacheRequest) -> Place {
        Place {
            slot: ask.site.slot(&ask.key, &ask.target, &ask.terms),
            pin: self.crowds.pins.find(&ask.site.name, &ask.target),
        }
    }

    /// `None` if the record's site no longer exists.
    pub(crate) fn place_of(&self, key: &Key, record: &Record) -> Option<Place> {
        self.place_in(&record.facts.site, key, &record.facts.target)
    }

    pub(crate) fn place_in(&self, site: &str, key: &Key, target: &str) -> Option<Place> {
        let slot = self
            .settings
            .load()
            .sites
            .named(site)
            .map(|site| site.slot(key, target, &site.terms(target)))?;
        Some(Place { slot, pin: self.crowds.pins.find(site, target) })
    }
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
                owners.iter().filter(|it| names.contains(&it.profile.name)).count()
            }
        };
        owners.truncate(width.max(pinned));
        owners
    }

    /// The nodes that keep a copy once it has been hit.
    pub(crate) fn keepers<'a>(&self, view: &'a View) -> Vec<&'a Member> {
        self.serving(view, 2)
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
