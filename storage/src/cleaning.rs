//! Taking back the space of packs whose records are no longer used.

use crate::{Error, Meta, codec::BodyRef, pack::PackId, tiers::Tiers};

impl<M: Meta> Tiers<M> {
    /// Cleans packs until their gaps are within bounds. The caller must hold no stripe.
    pub(crate) fn clean_packs(&self) -> Result<(), Error> {
        let packs = &self.disk.packs;
        let due = || packs.accounts.lock().due_for_cleaning();
        if due().is_none() {
            return Ok(());
        }
        let _one_at_a_time = self.cleaning.lock();
        self.delete_unused();
        while let Some(pack) = due() {
            self.move_out_of(pack)?;
            packs.delete(pack);
        }
        Ok(())
    }

    pub(crate) fn delete_unused_packs(&self) {
        let _one_at_a_time = self.cleaning.lock();
        self.delete_unused();
    }

    fn delete_unused(&self) {
        let unused = self.disk.packs.accounts.lock().unused();
        unused.into_iter().for_each(|pack| self.disk.packs.delete(pack));
    }

    fn move_out_of(&self, pack: PackId) -> Result<(), Error> {
        let disk = &self.disk;
        disk.packs.each_record(pack, |place, record| {
            // Also waits for a writer that has appended the record, and has yet to write its row.
            let _stripe = self.lock(&record.key);
            let Some(old) = disk.row(&record.key)? else { return Ok(()) };
            let mut entries = old.entries.clone();
            let Some(entry) = entries.iter_mut().find(|entry| entry.body == BodyRef::Packed(place))
            else {
                return Ok(());
            };
            entry.body = BodyRef::Inline(record.body.to_vec().into());
            disk.replace(&record.key, Some(&old), entries)
        })
    }
}
