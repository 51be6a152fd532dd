//! What a run does with its bytes: writing each chunk, making the entry, and ending the download.

use std::sync::Arc;

use bytes::Bytes;
use shoal_storage::{BodyFile, BodyWriter, CHUNK, Entry, Stored};

use super::{
    Download,
    run::Runner,
    source::SourceError,
    state::{Phase, Run},
};
use crate::{
    message::body_error::{BodyError, ClusterFault},
    model::Verified,
};

impl Download {
    /// The file, which is made when the first chunk is ready for it.
    async fn writer(self: &Arc<Self>) -> Option<Arc<BodyWriter>> {
        let _one_at_a_time = self.creating.lock().await;
        if let Some(writer) = self.state.lock().writer.clone() {
            return Some(writer);
        }
        let disk = self.disk;
        let length = self.length();
        let writer =
            Arc::new(disk.threads.write(move || disk.store.create_body(length)).await.ok()?.ok()?);
        self.cache.downloads.of_file(writer.body().id(), || self.clone());
        self.state.lock().writer = Some(writer.clone());
        Some(writer)
    }

    /// Returns the file, unless the disk has refused.
    async fn write_chunk(self: &Arc<Self>, offset: u64, chunk: Bytes) -> Option<Arc<BodyFile>> {
        let disk = self.disk;
        let writer = self.writer().await?;
        let file = writer.body().clone();
        disk.threads
            .write(move || disk.store.write_chunk(&writer, offset, &chunk))
            .await
            .ok()?
            .ok()?;
        Some(file)
    }

    /// Makes the store refer to `body`.
    async fn index(&self, body: shoal_storage::Body, proof: Verified) {
        let entry = Entry { variant: self.variant, meta: self.record.clone(), body };
        let stored = self.cache.put(self.key, entry, proof).await;
        self.state.lock().is_incomplete |= !matches!(stored, Stored::OnDisk | Stored::Superseded);
    }

    /// Ends this version on every node.
    async fn withdraw(&self) {
        self.cache.invalidator.withdraw(&self.record.meta, self.cache.clock.now()).await;
    }
}

impl Runner {
    pub(super) async fn store(&mut self, offset: u64, chunk: Bytes) {
        let download = self.download.clone();
        self.is_storing &= offset - self.span.start < download.largest_body();
        let file = if self.is_storing { download.write_chunk(offset, chunk).await } else { None };
        let Some(file) = file else {
            self.is_storing = false;
            download.state.lock().is_incomplete = true;
            return;
        };
        self.update(Run::drop_oldest);

        // Once a part has its entry, a crash or a cut loses only what has not come yet.
        let proof = {
            let mut state = download.state.lock();
            let can_resume = download.validator.is_some() && state.length.is_some();
            let proof =
                state.proof.filter(|_| can_resume && !state.is_indexed && state.hold.is_some());
            state.is_indexed |= proof.is_some();
            proof
        };
        if let Some(proof) = proof {
            download.index(shoal_storage::Body::File(file), proof).await;
        }
    }

    pub(super) async fn finish(mut self, fetched: Result<(), SourceError>) {
        let download = self.download.clone();
        let verified = match fetched {
            Ok(()) => self.verify().await.map_err(SourceError::Broken),
            Err(error) => Err(error),
        };
        let failure = match verified {
            Ok(proof) => {
                self.complete(proof).await;
                None
            }
            Err(error) => Some(self.fail(error).await),
        };
        if let Some(file) = download.file().filter(|_| download.state.lock().is_indexed) {
            let Download { disk, key, .. } = *download;
            let _ = disk.threads.write(move || disk.store.settle(&key, &file)).await;
        }
        // Only now that the store has it, so that a look-up finds it in one place or the other.
        self.listing = None;

        let mut state = download.state.lock();
        let phase = failure.map_or(Phase::Done, |error| Phase::Failed(error, state.ticket()));
        if let Some(run) = state.run(self.ticket) {
            run.phase = phase;
        }
        // Readers may keep a download for hours, and marks cannot be forgotten while it is held.
        if state.outcome().is_some() {
            state.hold = None;
        }
        drop(state);
        download.progress.notify_waiters();
    }

    /// Returns the error for the readers that waited for this run.
    async fn fail(&mut self, error: SourceError) -> BodyError {
        let download = &self.download;
        let has_changed = matches!(error, SourceError::Changed);
        if has_changed {
            download.cache.remove(download.key, download.record.version()).await;
            // A peer's part of this version would be taken up again, and end the same way.
            if self.request.as_ref().is_some_and(|request| request.is_get_or_head()) {
                download.withdraw().await;
            }
        }
        let error = match error {
            SourceError::Changed => ClusterFault::Changed.into(),
            SourceError::Broken(error) => error,
        };
        let mut state = download.state.lock();
        state.is_incomplete = true;
        // Only the first run could have verified the body.
        if has_changed || state.proof.is_none() {
            state.fatal_error = Some(error.clone());
        }
        error
    }

    /// For a run that has got all that it was meant to.
    async fn verify(&mut self) -> Result<Verified, BodyError> {
        if let Some(proof) = self.download.state.lock().proof {
            return Ok(proof);
        }
        let check = self.check.take().filter(|_| self.is_fill).ok_or(ClusterFault::Abandoned)?;
        let verified = check.finish();
        if verified.is_err() && self.has_read_from_peer {
            // An earlier release may hold it as whole, and would offer it for ever.
            self.download.withdraw().await;
        }
        Ok(verified?)
    }

    /// Lets the readers finish, and stores the last chunk.
    async fn complete(&mut self, proof: Verified) {
        let download = self.download.clone();
        let last = {
            let mut state = download.state.lock();
            let Some(run) = state.run(self.ticket) else { return };
            run.close();
            let end = run.next();
            let was_open_ended = run.end.replace(end).is_none();
            let last = run.full.back().map(|chunk| (end - chunk.len() as u64, chunk.clone()));
            state.length = state.length.or(was_open_ended.then_some(end));
            state.proof = Some(proof);
            last
        };
        download.progress.notify_waiters();

        let is_small =
            download.length().is_some_and(|length| length <= CHUNK.min(download.largest_body()));
        if self.is_fill && is_small && download.file().is_none() {
            let bytes = last.map(|(_, chunk)| chunk).unwrap_or_default();
            return download.index(shoal_storage::Body::Bytes(bytes), proof).await;
        }
        if let Some((offset, chunk)) = last {
            self.store(offset, chunk).await;
        }
        if let Some(file) = download.file().filter(|_| self.is_fill && self.is_storing) {
            let needs_entry = !download.state.lock().is_indexed;
            let disk = download.disk;
            match disk.threads.write(move || disk.store.seal(&file).map(|()| file)).await {
                Ok(Ok(file)) if needs_entry => {
                    download.index(shoal_storage::Body::File(file), proof).await
                }
                Ok(Ok(_)) => {}
                _ => download.state.lock().is_incomplete |= needs_entry,
            }
        }
    }
}
