//! The space that body files take, and the part of it that is rows in the index.

use super::{BODY_CHARGE, BodyFile, CHUNK_ROW, chunk_charge};
use crate::size::Tally;

#[derive(Default)]
pub(crate) struct Usage {
    total: Tally,
    rows: Tally,
}

impl Usage {
    pub(crate) fn total(&self) -> u64 {
        self.total.get()
    }

    pub(crate) fn rows(&self) -> u64 {
        self.rows.get()
    }

    pub(crate) fn add_body(&self) {
        self.total.add(BODY_CHARGE);
        self.rows.add(BODY_CHARGE);
    }

    pub(crate) fn add_chunk(&self, length: u32) {
        self.total.add(chunk_charge(length.into()));
        self.rows.add(CHUNK_ROW);
    }

    pub(super) fn remove(&self, body: &BodyFile) {
        self.total.sub(body.charge());
        self.rows.sub(BODY_CHARGE + body.stored_chunks() * CHUNK_ROW);
    }

    pub(crate) fn reset(&self) {
        self.total.reset();
        self.rows.reset();
    }
}
