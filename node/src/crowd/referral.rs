//! Counting a request towards its object's demand, and choosing the node that sends its body.

use http::{Method, StatusCode};
use shoal_membership::NodeId;
use shoal_policy::{
    cache::ContentRange,
    crowd::{COUNTED_ABOVE, ClientId, CountedRequest},
};

use super::{Crowds, METERS};
use crate::model::{Audience, CacheRequest, CacheResponse, Referral};

impl Crowds {
    /// Counts a request that came in at `entry`, and says if this node should not send its body.
    ///
    /// A body over `largest_stored` is never referred, since the next node would fetch it again.
    pub(crate) fn refer(
        &self,
        request: &CacheRequest,
        response: &CacheResponse,
        entry: NodeId,
        largest_stored: impl FnOnce() -> u64,
    ) -> Option<Referral> {
        let Audience::Client { id, redirect_above } = request.audience else { return None };
        let here = self.cluster.id;
        let counted = counted_part_of(request, response, || id)?;
        let width = self.count(request, counted);
        let may_redirect = redirect_above.is_some_and(|size| counted.bytes > size);
        let is_spread = width > 1 || self.placement.is_pinned(request);
        if !(may_redirect || (is_spread && entry != here)) || counted.length > largest_stored() {
            return None;
        }

        let view = self.cluster.membership.glance();
        let serving = self.placement.of_request(request).serving(&view, width);
        let mut serving: Vec<_> = serving.iter().map(|member| member.id).collect();
        serving.retain(|&id| id == here || self.cluster.is_responsive(id));
        let to = if !may_redirect && serving.contains(&entry) {
            // A relay would cost two nodes' bandwidth.
            entry
        } else if is_spread {
            self.targets.lock().assign(serving)?
        } else {
            self.targets.lock().assign([here])?
        };
        let by_redirect = may_redirect && to != entry;
        (by_redirect || to != here).then_some(Referral { to, by_redirect })
    }

    /// Counts a hit that this node sends in any case.
    pub(crate) fn count_hit(
        &self,
        request: &CacheRequest,
        response: &CacheResponse,
        client: impl FnOnce() -> ClientId,
    ) {
        if request.audience != Audience::Referred
            && let Some(counted) = counted_part_of(request, response, client)
        {
            self.count(request, counted);
        }
    }

    /// The same for a hit that is a 200 with a whole body of this length.
    pub(crate) fn count_whole_hit(
        &self,
        request: &CacheRequest,
        length: u64,
        client: impl FnOnce() -> ClientId,
    ) {
        if length > COUNTED_ABOVE && request.audience != Audience::Referred {
            self.count(request, CountedRequest { client: client(), bytes: length, length });
        }
    }

    /// Returns the number of nodes that should serve the object.
    fn count(&self, request: &CacheRequest, counted: CountedRequest) -> usize {
        let key = request.key;
        let snapshot = self.snapshot.load();
        let meter = &self.meters[key.short() as usize % METERS];
        let own = meter.lock().count(key, counted, request.arrived);
        let demand = own + snapshot.elsewhere.get(&key).copied().unwrap_or_default();
        let width = snapshot.widths.get(&key).copied().unwrap_or(1);
        let overrun = snapshot.thresholds.filter(|thresholds| thresholds.is_overrun_by(demand));
        let needed = overrun.map_or(1, |thresholds| thresholds.width_for(demand));

        let nodes = || self.cluster.membership.glance().live_count();
        if needed > width && width < nodes() {
            let added = self.bursts.lock().widen(key, demand, nodes());
            self.targets.lock().expect_copies(self.cluster.id, added);
        }
        width.max(needed)
    }
}

/// What the client takes of a shared object, if that is enough to count.
fn counted_part_of(
    request: &CacheRequest,
    response: &CacheResponse,
    client: impl FnOnce() -> ClientId,
) -> Option<CountedRequest> {
    let message = &response.message;
    let is_shared = request.method == Method::GET && response.is_from_entry();
    let bytes = message.body().left().filter(|&bytes| is_shared && bytes > COUNTED_ABOVE)?;
    let length = match message.status() {
        StatusCode::OK => bytes,
        StatusCode::PARTIAL_CONTENT => {
            ContentRange::parse(message.headers()).map_or(bytes, |range| range.length)
        }
        _ => return None,
    };
    Some(CountedRequest { client: client(), bytes, length })
}
