//! Filtering a body once, away from the reactor, and keeping the result for the next client.

use std::{num::NonZeroUsize, thread::available_parallelism, time::Duration};

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use quick_cache::{
    DefaultHashBuilder, OptionsBuilder, Weighter,
    sync::{Cache, DefaultLifecycle},
};
use shoal_api::ByteSize;
use shoal_policy::invalidation::Selector;
use shoal_storage::Key;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::{Instant, timeout_at},
};

use super::{
    pipeline::{Editing, Pipeline},
    plan::Plan,
};
use crate::{
    base::{blocking::blocking, metrics::METRICS},
    message::{
        body::Body,
        body_error::{BodyError, SenderFault},
    },
    model::Version,
    site::{Generation, PageUrl},
};

/// Beyond what is kept, there is room for so many results of the largest size that are being gathered
/// or sent. One that finds no room in this time is sent as it is made.
const GATHERINGS: u64 = 16;
const GATHERING_WAIT: Duration = Duration::from_secs(5);
/// At least this much is gathered, so that a body which inflates too far gets an error and no cut.
const LEAST_GATHERED: u64 = 16 << 20;
const USUAL_SIZE: u64 = 16 << 10;

pub(crate) struct FilteredBodies {
    kept: Cache<Recipe, Filtered, BySize>,
    largest_kept: u64,
    /// In KiB.
    room: Semaphore,
    /// One for each thread that may be filtering.
    threads: Semaphore,
}

/// What is to be done to one response's body.
pub(in crate::service) struct Job {
    pub(super) plan: Plan,
    pub(super) editing: Option<Editing>,
    pub(super) max_inflated: ByteSize,
    pub(super) url: Selector,
    /// `None` unless the body is an entry's.
    pub(super) recipe: Option<Recipe>,
    /// Its client needs each piece as it comes.
    pub(super) is_endless: bool,
}

/// All that a result depends on. A version names the bytes of one download, so nothing here is ever
/// invalidated: the cache has judged the entry before this is asked.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Recipe {
    pub(super) key: Key,
    pub(super) version: Version,
    pub(super) site: Generation,
    pub(super) plan: Plan,
    /// The URL by which the client reached Shoal, and that of the index.
    pub(super) links: Option<(String, PageUrl)>,
}

#[derive(Clone)]
enum Filtered {
    Whole(Bytes),
    TooLargeToKeep,
    Refused(SenderFault),
}

/// A result that counts against the room for as long as it is kept or being sent.
struct Counted {
    bytes: Vec<u8>,
    _room: Option<SemaphorePermit<'static>>,
}

#[derive(Clone)]
struct BySize;

impl FilteredBodies {
    pub(crate) fn new(ByteSize(size): ByteSize) -> Self {
        // One shard, or a result could only be as large as a shard.
        let mut options = OptionsBuilder::new();
        options.shards(1).weight_capacity(size);
        options.estimated_items_capacity((size / USUAL_SIZE).clamp(1, 1 << 16) as usize);
        let options = options.build().expect("both capacities are set");
        let cores = available_parallelism().map_or(1, NonZeroUsize::get);
        Self {
            kept: Cache::with_options(
                options,
                BySize,
                DefaultHashBuilder::default(),
                DefaultLifecycle::default(),
            ),
            largest_kept: size / 2,
            room: Semaphore::new(kib(size + GATHERINGS * most_gathered(size / 2)) as usize),
            threads: Semaphore::new(cores.div_ceil(2)),
        }
    }

    /// Calls `on_damage` if this is the first to find that the body cannot be inflated.
    pub(super) async fn make_or_reuse(
        &'static self,
        mut job: Job,
        source: Body,
        on_damage: impl AsyncFnOnce(),
    ) -> Result<Body, BodyError> {
        if job.is_endless {
            return self.stream(job, source);
        }
        let deadline = Instant::now() + GATHERING_WAIT;
        let place = match job.recipe.take() {
            None => None,
            // All who want the same result wait here for the first.
            Some(recipe) => match self.kept.get_value_or_guard_async(&recipe).await {
                Ok(Filtered::Whole(bytes)) => return Ok(bytes.into()),
                Ok(Filtered::Refused(fault)) => return Err(fault.into()),
                Ok(Filtered::TooLargeToKeep) => return self.stream(job, source),
                Err(place) => Some(place),
            },
        };
        let most = most_gathered(self.largest_kept);
        let Ok(Ok(mut room)) = timeout_at(deadline, self.room.acquire_many(kib(most))).await else {
            return self.stream(job, source);
        };
        let keep = |filtered| place.map(|place| place.insert(filtered));
        match self.stream(job, source)?.gather(most).await {
            Ok(Ok(bytes)) => {
                let length = bytes.len() as u64;
                // Copied, since it was gathered with room to grow.
                let counted =
                    Counted { bytes: bytes.to_vec(), _room: room.split(kib(length) as usize) };
                let bytes = Bytes::from_owner(counted);
                let is_kept = length <= self.largest_kept;
                keep(if is_kept {
                    Filtered::Whole(bytes.clone())
                } else {
                    Filtered::TooLargeToKeep
                });
                Ok(bytes.into())
            }
            Ok(Err(too_large)) => {
                keep(Filtered::TooLargeToKeep);
                let pieces = too_large.inspect_ok(move |_| {
                    let _until_the_end = &room;
                });
                Ok(Body::stream(pieces, None))
            }
            Err(error) => {
                if let BodyError::Sender(fault) = &error
                    && fault.is_in_the_bytes()
                {
                    if matches!(fault, SenderFault::BadCoding(_)) {
                        on_damage().await;
                    }
                    keep(Filtered::Refused(fault.clone()));
                }
                Err(error)
            }
        }
    }

    fn stream(&'static self, job: Job, source: Body) -> Result<Body, BodyError> {
        METRICS.bodies_filtered.add(1);
        let pipeline = Pipeline::new(job.plan, job.editing, job.max_inflated);
        let pipeline = pipeline.map_err(|error| SenderFault::Connection(error.to_string()))?;
        let start = Some((source, Bytes::new(), pipeline));
        let pieces = stream::try_unfold(start, move |state| async move {
            let Some((mut source, mut input, mut pipeline)) = state else { return Ok(None) };
            if input.is_empty() {
                input = source.try_next().await?.unwrap_or_default();
            }
            let is_last = input.is_empty();
            let thread = self.threads.acquire().await;
            let (output, input, pipeline) = blocking(move || {
                let _thread = thread;
                (pipeline.step(&mut input), input, pipeline)
            })
            .await;
            Ok(Some((output?, (!is_last).then_some((source, input, pipeline)))))
        });
        Ok(Body::stream(pieces, None))
    }
}

fn most_gathered(largest_kept: u64) -> u64 {
    largest_kept.max(LEAST_GATHERED)
}

fn kib(bytes: u64) -> u32 {
    bytes.div_ceil(1024).try_into().unwrap_or(u32::MAX)
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Weighter<Recipe, Filtered> for BySize {
    fn weight(&self, recipe: &Recipe, filtered: &Filtered) -> u64 {
        let url = recipe.links.as_ref().and_then(|(_, page)| page.url.path_and_query());
        let body = if let Filtered::Whole(bytes) = filtered { bytes.len() } else { 0 };
        (1024 + url.map_or(0, |url| url.as_str().len()) + body) as u64
    }
}
