//! Filtering a body once, away from the reactor, and keeping the result for the next client.

use std::{num::NonZeroUsize, thread::available_parallelism, time::Duration};

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http::StatusCode;
use quick_cache::{
    DefaultHashBuilder, OptionsBuilder, Weighter,
    sync::{Cache, DefaultLifecycle},
};
use shoal_api::ByteSize;
use shoal_storage::Key;
use tokio::{sync::Semaphore, time::timeout};

use super::{
    pipeline::{Editing, Pipeline},
    plan::Plan,
};
use crate::{
    base::{blocking::blocking, metrics::METRICS},
    message::{
        body::Body,
        body_error::{BodyError, SenderFault},
        error::HttpError,
    },
    model::{CacheResponse, Version},
    site::{PageUrl, SettingsId},
};

/// Results that are gathered at once. One that gets no turn in this time is sent as it is made.
const GATHERINGS: usize = 32;
const GATHERING_WAIT: Duration = Duration::from_secs(5);
/// At least this much is gathered, so that a body which inflates too far gets an error and no cut.
const LEAST_GATHERED: u64 = 16 << 20;
const USUAL_SIZE: u64 = 16 << 10;

pub(crate) struct FilteredBodies {
    kept: Cache<Recipe, Filtered, BySize>,
    largest_kept: u64,
    gatherings: Semaphore,
    /// One for each thread that may be filtering.
    threads: Semaphore,
}

/// What is to be done to one response's body.
pub(in crate::service) struct Job {
    pub(super) plan: Plan,
    pub(super) editing: Option<Editing>,
    pub(super) max_inflated: ByteSize,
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
    pub(super) settings: SettingsId,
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
            gatherings: Semaphore::new(GATHERINGS),
            threads: Semaphore::new(cores.div_ceil(2)),
        }
    }

    pub(in crate::service) async fn apply(
        &'static self,
        job: Box<Job>,
        mut response: CacheResponse,
    ) -> CacheResponse {
        let source = std::mem::replace(response.message.body_mut(), Body::EMPTY);
        match self.filtered(*job, source).await {
            Ok(body) => *response.message.body_mut() = body,
            Err(error) => {
                let error = HttpError::new(StatusCode::BAD_GATEWAY, error.to_string());
                response = CacheResponse::error(error, response.outcome);
            }
        }
        response
    }

    async fn filtered(&'static self, mut job: Job, source: Body) -> Result<Body, BodyError> {
        if job.is_endless {
            return self.stream(job, source);
        }
        // All who want the same result wait here for the first.
        let place = match job.recipe.take() {
            None => None,
            Some(recipe) => match self.kept.get_value_or_guard_async(&recipe).await {
                Ok(Filtered::Whole(bytes)) => return Ok(bytes.into()),
                Ok(Filtered::Refused(fault)) => return Err(fault.into()),
                Ok(Filtered::TooLargeToKeep) => return self.stream(job, source),
                Err(place) => Some(place),
            },
        };
        let Ok(_turn) = timeout(GATHERING_WAIT, self.gatherings.acquire()).await else {
            return self.stream(job, source);
        };
        let keep = |filtered| place.map(|place| place.insert(filtered));
        match self.stream(job, source)?.gather(self.largest_kept.max(LEAST_GATHERED)).await {
            Ok(Ok(bytes)) if bytes.len() as u64 <= self.largest_kept => {
                // Copied, since it was gathered with room to grow.
                keep(Filtered::Whole(Bytes::copy_from_slice(&bytes)));
                Ok(bytes.into())
            }
            Ok(gathered) => {
                keep(Filtered::TooLargeToKeep);
                Ok(gathered.map_or_else(|rest| rest, Body::Whole))
            }
            Err(error) => {
                if let BodyError::Sender(fault) = &error
                    && fault.is_in_the_bytes()
                {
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

impl Weighter<Recipe, Filtered> for BySize {
    fn weight(&self, recipe: &Recipe, filtered: &Filtered) -> u64 {
        let url = recipe.links.as_ref().and_then(|(_, page)| page.url.path_and_query());
        let body = if let Filtered::Whole(bytes) = filtered { bytes.len() } else { 0 };
        (1024 + url.map_or(0, |url| url.as_str().len()) + body) as u64
    }
}
