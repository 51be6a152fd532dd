//! Serving a stale entry in place of an origin that has failed, is known to be failing, or is late.

use std::{ops::ControlFlow, pin::pin};

use shoal_policy::{Stamp, cache::Failure};
use tokio::time::timeout;

use super::Owner;
use crate::{
    base::metrics::Tier,
    cache::{candidate::Candidate, fill::FillOutcome},
    message::cache_status::Fate,
    model::CacheResponse,
};

impl Owner {
    /// Waits for a fill that began at `began`, unless a stale entry stands in first.
    ///
    /// The wait counts from the fill's start, so requests that come after `stale_after` do not wait.
    pub(super) async fn wait_or_stand_in<T>(
        &mut self,
        fill: impl Future<Output = T>,
        began: Stamp,
        stale: Option<&Candidate>,
    ) -> ControlFlow<CacheResponse, T> {
        let request = self.request.clone();
        if let Some(stale) = stale
            && let Some(failure) = request.site.origin.expected_failure(&request.target)
            && let Some(response) = self.stand_in_early(failure, stale).await
        {
            return ControlFlow::Break(response);
        }

        let mut fill = pin!(fill);
        let left = (began + request.rules.stale_after).since(self.cache.clock.now());
        if !left.is_zero()
            && let Ok(done) = timeout(left, &mut fill).await
        {
            return ControlFlow::Continue(done);
        }
        let stale = match stale {
            Some(stale) => Some(stale.clone()),
            // The fill may have brought one from a peer, before it asked the origin.
            None => self.look_up().await.1.filter(|found| !found.can_answer()),
        };
        if let Some(stale) = stale
            && let Some(response) = self.stand_in_early(Failure::Unreachable, &stale).await
        {
            return ControlFlow::Break(response);
        }
        ControlFlow::Continue(fill.await)
    }

    /// The stale entry, if the fill has failed and the entry's terms allow that.
    pub(super) async fn stand_in_after(
        &mut self,
        outcome: &FillOutcome,
        stale: Option<&Candidate>,
    ) -> Option<CacheResponse> {
        self.stand_in(outcome.failure()?, stale?).await
    }

    /// An entry with gaps would have to wait for the same origin.
    async fn stand_in_early(
        &mut self,
        failure: Failure,
        stale: &Candidate,
    ) -> Option<CacheResponse> {
        if self.needs_gap_of(&stale.cached.content) {
            return None;
        }
        self.stand_in(failure, stale).await
    }

    async fn stand_in(&mut self, failure: Failure, stale: &Candidate) -> Option<CacheResponse> {
        if !stale.covers(failure, &self.request, self.cache.clock.now()) {
            return None;
        }
        let outcome = self.forwarded(None, Fate::StaleServed(failure));
        let response = self.respond(&stale.cached, outcome, Tier::Memory).await?;
        // While the origin fails, this may be the only copy that anybody can get.
        self.cache.offer_if_due(&self.request, &stale.cached);
        Some(response)
    }
}
