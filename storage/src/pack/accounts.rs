//! How much of each pack is in use, and which to clean next. Pure bookkeeping.

use std::collections::HashMap;

use super::{PackId, Place};

pub(crate) struct Accounts {
    packs: HashMap<PackId, Account>,
    /// The pack that is being appended to.
    current: Option<PackId>,
    /// Until every row has been counted, a pack that seems unused may not be.
    is_counted: bool,
    full_size: u64,
    size: u64,
    used: i64,
}

#[derive(Default)]
struct Account {
    size: u64,
    /// Signed, because a release may be counted before recovery has counted the record.
    used: i64,
    is_blamed: bool,
}

impl Accounts {
    pub(super) fn new(sizes: Vec<(PackId, u64)>, full_size: u64) -> Self {
        let size = sizes.iter().map(|(_, size)| size).sum();
        let account = |(id, size)| (id, Account { size, ..Account::default() });
        let packs = sizes.into_iter().map(account).collect();
        Self { packs, current: None, is_counted: false, full_size, size, used: 0 }
    }

    /// The space that all packs take.
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn begin_count(&mut self) {
        self.packs.values_mut().for_each(|account| account.used = 0);
        self.used = 0;
        self.is_counted = false;
    }

    pub(super) fn end_count(&mut self) {
        self.is_counted = true;
    }

    pub(super) fn hold(&mut self, place: &Place) {
        self.packs.entry(place.pack).or_default().used += i64::from(place.length);
        self.used += i64::from(place.length);
    }

    pub(crate) fn release(&mut self, place: &Place) {
        if !self.is_counted || self.packs.contains_key(&place.pack) {
            self.packs.entry(place.pack).or_default().used -= i64::from(place.length);
            self.used -= i64::from(place.length);
        }
    }

    pub(super) fn grow(&mut self, pack: PackId, size: u64, takes_more: bool) {
        let before = std::mem::replace(&mut self.packs.entry(pack).or_default().size, size);
        self.size = self.size - before + size;
        self.current = takes_more.then_some(pack);
    }

    pub(super) fn close(&mut self, pack: PackId) {
        let Account { size, used, .. } = self.packs.remove(&pack).unwrap_or_default();
        self.size -= size;
        self.used -= used;
    }

    /// True the first time that a pack is found damaged.
    pub(super) fn blame(&mut self, pack: PackId) -> bool {
        self.packs
            .get_mut(&pack)
            .is_some_and(|account| !std::mem::replace(&mut account.is_blamed, true))
    }

    pub(crate) fn unused(&self) -> Vec<PackId> {
        self.closed().filter(|(_, account)| account.used <= 0).map(|(id, _)| id).collect()
    }

    /// The emptiest pack, if the gaps take more than the fifth that rows are charged for them.
    pub(crate) fn due_for_cleaning(&self) -> Option<PackId> {
        let used = self.used.max(0).cast_unsigned();
        if self.size <= used + used / 5 + self.full_size {
            return None;
        }
        let share = |account: &Account| account.used as f64 / account.size as f64;
        let gappy = self.closed().filter(|(_, it)| it.size > 0 && share(it) < 5.0 / 6.0);
        gappy.min_by(|a, b| share(a.1).total_cmp(&share(b.1))).map(|(id, _)| id)
    }

    fn closed(&self) -> impl Iterator<Item = (PackId, &Account)> {
        let all = self.packs.iter().map(|(id, account)| (*id, account));
        all.filter(|(id, _)| self.is_counted && Some(*id) != self.current)
    }
}
