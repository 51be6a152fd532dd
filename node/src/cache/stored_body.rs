//! Streaming a stored body file without blocking the reactor.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use shoal_storage::{BodyFile, BodyReader};

use crate::{
    body::{Body, Broken},
    disk_threads::blocking,
};

/// What one reader has in memory at a time.
const PIECE: u64 = 256 << 10;

/// The first piece is read before this returns, so a file that is gone is a miss and no cut.
pub(super) async fn read(file: &Arc<BodyFile>, part: Range<u64>) -> Result<Body, Broken> {
    if part.is_empty() {
        return Ok(Body::EMPTY);
    }
    let reader = open(file).await?;
    let first = piece(&reader, part.clone()).await?;
    let rest = part.start + first.len() as u64..part.end;
    let rest = stream::try_unfold((reader, rest), |(reader, rest)| async move {
        if rest.is_empty() {
            return Ok(None);
        }
        let piece = piece(&reader, rest.clone()).await?;
        let rest = rest.start + piece.len() as u64..rest.end;
        Ok(Some((piece, (reader, rest))))
    });
    Ok(Body::stream(Body::Whole(first).chain(rest), Some(part.end - part.start)))
}

pub(super) async fn open(file: &Arc<BodyFile>) -> Result<BodyReader, Broken> {
    if let Some(reader) = BodyReader::join(file) {
        return Ok(reader);
    }
    let file = file.clone();
    Ok(blocking(move || BodyReader::open(&file)).await?)
}

/// Some bytes from the start of `part`.
pub(super) async fn piece(reader: &BodyReader, part: Range<u64>) -> Result<Bytes, Broken> {
    let part = part.start..part.end.min(part.start + PIECE);
    if let Some(bytes) = reader.read_if_ready(part.clone()) {
        tokio::task::coop::consume_budget().await;
        return Ok(bytes);
    }
    let reader = reader.clone();
    Ok(blocking(move || reader.read(part)).await?)
}

impl From<shoal_storage::Error> for Broken {
    fn from(error: shoal_storage::Error) -> Self {
        Self::Cluster(error.to_string())
    }
}
