//! Streaming a stored body file without blocking the reactor.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use shoal_storage::{BodyFile, BodyReader};

use crate::{
    body::{Body, BodyError},
    disk_threads::reading,
};

/// What one reader has in memory at a time.
const PIECE: u64 = 256 << 10;

/// A part of a body file. A socket may send it from the page cache; anybody else gets a stream.
pub(crate) struct FilePart {
    reader: BodyReader,
    pub(crate) left: Range<u64>,
    /// Wraps the stream, which begins at the given offset in the file.
    pub(super) guard: Option<Box<dyn FnOnce(Body, u64) -> Body + Send + Sync>>,
}

/// The start is found readable before this returns, so a file that is gone is a miss and no cut.
pub(super) async fn read(file: &Arc<BodyFile>, part: Range<u64>) -> Result<Body, BodyError> {
    if part.is_empty() {
        return Ok(Body::EMPTY);
    }
    let reader = open(file).await?;
    if reader.ready_part(part.start..part.start + 1).is_some() {
        return Ok(Body::File(Box::new(FilePart { reader, left: part, guard: None })));
    }
    let first = piece(&reader, part.clone()).await?;
    let rest = pieces(reader, part.start + first.len() as u64..part.end);
    Ok(Body::stream(Body::Whole(first).chain(rest), Some(part.end - part.start)))
}

impl FilePart {
    /// Takes the next stretch, if it can be sent without waiting for the disk.
    pub(crate) fn take_ready(&mut self) -> Option<(BodyReader, Range<u64>)> {
        let ready = self.reader.ready_part(self.left.clone())?;
        self.left.start = ready.end;
        Some((self.reader.clone(), ready))
    }

    /// Takes all that is left.
    pub(crate) fn take_stream(&mut self) -> Body {
        let (start, body) =
            (self.left.start, pieces(self.reader.clone(), std::mem::take(&mut self.left)));
        match self.guard.take() {
            Some(guard) => guard(body, start),
            None => body,
        }
    }
}

fn pieces(reader: BodyReader, part: Range<u64>) -> Body {
    let length = part.end - part.start;
    let pieces = stream::try_unfold((reader, part), |(reader, rest)| async move {
        if rest.is_empty() {
            return Ok(None);
        }
        let piece = piece(&reader, rest.clone()).await?;
        let rest = rest.start + piece.len() as u64..rest.end;
        Ok(Some((piece, (reader, rest))))
    });
    Body::stream(pieces, Some(length))
}

pub(super) async fn open(file: &Arc<BodyFile>) -> Result<BodyReader, BodyError> {
    if let Some(reader) = BodyReader::join(file) {
        return Ok(reader);
    }
    let file = file.clone();
    Ok(reading(move || BodyReader::open(&file)).await??)
}

/// Some bytes from the start of `part`.
pub(super) async fn piece(reader: &BodyReader, part: Range<u64>) -> Result<Bytes, BodyError> {
    let part = part.start..part.end.min(part.start + PIECE);
    if let Some(bytes) = reader.read_if_ready(part.clone()) {
        tokio::task::coop::consume_budget().await;
        return Ok(bytes);
    }
    let reader = reader.clone();
    Ok(reading(move || reader.read(part)).await??)
}

impl From<shoal_storage::Error> for BodyError {
    fn from(error: shoal_storage::Error) -> Self {
        Self::Cluster(error.to_string())
    }
}
