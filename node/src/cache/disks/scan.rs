//! Going through everything on disk without getting in the way of requests.

use std::{ops::ControlFlow, time::Instant};

use shoal_storage::Listing;

use super::Disks;
use crate::model::Record;

const PAGE: usize = 512;
/// A scan rests so many times as long as it works.
const REST: u32 = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scanned {
    All,
    /// The visitor has broken it off.
    Part,
    Failed,
}

impl Disks {
    /// `visit` runs where it may block. The scan does not rest while it `is_urgent`.
    pub(crate) async fn scan(
        &'static self,
        is_urgent: impl Fn() -> bool,
        visit: impl Fn(&Listing<Record>) -> ControlFlow<()> + Copy + Send + 'static,
    ) -> Scanned {
        let mut after = None;
        loop {
            let began = Instant::now();
            let step = self.bulk(move || {
                let page = self.list(after.as_ref(), PAGE).map_err(|_| Scanned::Failed)?;
                if page.iter().try_for_each(visit).is_break() {
                    return Err(Scanned::Part);
                }
                page.last().map(|listing| listing.key).ok_or(Scanned::All)
            });
            match step.await.unwrap_or(Err(Scanned::Failed)) {
                Ok(last) => after = Some(last),
                Err(end) => return end,
            }
            if !is_urgent() {
                tokio::time::sleep(began.elapsed() * REST).await;
            }
        }
    }
}
