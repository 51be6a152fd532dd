//! Streaming a stored body file without blocking the reactor.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use shoal_storage::{BodyFile, BodyReader};

use super::{
    body::{Body, Wrapper},
    body_error::BodyError,
};
use crate::base::disk_threads::DiskThreads;

/// What one reader has in memory at a time.
const PIECE: u64 = 256 << 10;

/// An open body file, and the threads that may wait for it.
#[derive(Clone)]
pub(crate) struct FileReader {
    pub(crate) reader: BodyReader,
    pub(crate) threads: &'static DiskThreads,
}

/// A part of a body file. A socket may send it from the page cache; anybody else gets a stream.
pub(crate) struct FilePart {
    file: FileReader,
    pub(crate) left: Range<u64>,
    pub(crate) wrapper: Wrapper,
}

impl FileReader {
    pub(crate) async fn open(
        file: &Arc<BodyFile>,
        threads: &'static DiskThreads,
    ) -> Result<Self, BodyError> {
        if let Some(reader) = BodyReader::join(file) {
            return Ok(Self { reader, threads });
        }
        let file = file.clone();
        let reader = threads.read(move || BodyReader::open(&file)).await??;
        Ok(Self { reader, threads })
    }

    /// The start is found readable before this returns, so a file that is gone is a miss and no cut.
    pub(crate) async fn into_body(self, part: Range<u64>) -> Result<Body, BodyError> {
        if self.reader.ready_part(part.start..part.start + 1).is_some() {
            return Ok(self.into_ready_body(part));
        }
        let first = self.read_piece(part.clone()).await?;
        let rest = self.into_stream(part.start + first.len() as u64..part.end);
        Ok(Body::stream(Body::Whole(first).chain(rest), Some(part.end - part.start)))
    }

    /// For a part whose start has just been found in the page cache.
    pub(crate) fn into_ready_body(self, part: Range<u64>) -> Body {
        Body::File(Box::new(FilePart { file: self, left: part, wrapper: Wrapper::default() }))
    }

    /// Some bytes from the start of `part`.
    pub(crate) async fn read_piece(&self, part: Range<u64>) -> Result<Bytes, BodyError> {
        let part = part.start..part.end.min(part.start + PIECE);
        if let Some(bytes) = self.reader.read_if_ready(part.clone()) {
            tokio::task::coop::consume_budget().await;
            return Ok(bytes);
        }
        let reader = self.reader.clone();
        Ok(self.threads.read(move || reader.read(part)).await??)
    }

    fn into_stream(self, part: Range<u64>) -> Body {
        let length = part.end - part.start;
        let pieces = stream::try_unfold((self, part), |(file, rest)| async move {
            if rest.is_empty() {
                return Ok(None);
            }
            let piece = file.read_piece(rest.clone()).await?;
            let rest = rest.start + piece.len() as u64..rest.end;
            Ok(Some((piece, (file, rest))))
        });
        Body::stream(pieces, Some(length))
    }
}

impl FilePart {
    /// Takes the next stretch, if it can be sent without waiting for the disk.
    pub(crate) fn take_ready(&mut self) -> Option<(BodyReader, Range<u64>)> {
        let ready = self.file.reader.ready_part(self.left.clone())?;
        self.left.start = ready.end;
        Some((self.file.reader.clone(), ready))
    }

    pub(super) fn into_stream(self) -> Body {
        self.wrapper.apply(self.file.into_stream(self.left))
    }
}
