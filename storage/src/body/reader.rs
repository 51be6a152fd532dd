//! Reading a body file. No byte is returned before its chunk has matched its hash.

use std::{
    fs::File,
    io::{ErrorKind, IoSliceMut},
    ops::Range,
    os::{
        fd::{AsFd, BorrowedFd},
        unix::fs::FileExt,
    },
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use rustix::io::{ReadWriteFlags, preadv2};
use tracing::warn;

use super::{BodyFile, CHUNK, ChunkIndex, closing::OpenFile, file::Sighting};
use crate::Error;

/// An open body. Eviction does not disturb it.
#[derive(Clone, Debug)]
pub struct BodyReader {
    pub(super) body: Arc<BodyFile>,
    pub(super) file: Arc<OpenFile>,
}

impl BodyReader {
    /// Blocks.
    pub fn open(body: &Arc<BodyFile>) -> Result<Self, Error> {
        if let Some(reader) = Self::join(body) {
            return Ok(reader);
        }
        let blobs = body.blobs.upgrade().ok_or(Error::Gone)?;
        match File::options().read(true).write(true).open(blobs.path(body.id)) {
            Ok(file) => Ok(Self::with_file(body.clone(), file)),
            Err(_) if body.is_gone() => Err(Error::Gone),
            Err(error) if error.kind() == ErrorKind::NotFound => Err(condemn(body, "is missing")),
            Err(error) => Err(error.into()),
        }
    }

    /// Opens the body without blocking, which works if someone else has it open.
    pub fn join(body: &Arc<BodyFile>) -> Option<Self> {
        let file = body.state.lock().handle.upgrade()?;
        Some(Self { body: body.clone(), file })
    }

    pub(super) fn with_file(body: Arc<BodyFile>, file: File) -> Self {
        let file = Arc::new(OpenFile::new(file));
        body.state.lock().handle = Arc::downgrade(&file);
        Self { body, file }
    }

    pub fn body(&self) -> &Arc<BodyFile> {
        &self.body
    }

    /// Reads from the start of `range`, to its end or to the end of that chunk. Blocks.
    pub fn read(&self, range: Range<u64>) -> Result<Bytes, Error> {
        let chunk = self.body.state.lock().chunk_at(range.start).ok_or(Error::Gone)?;
        let index = ChunkIndex::containing(range.start);
        let end = range.end.min(index.offset() + u64::from(chunk.row.length));
        if chunk.trusted {
            return self.read_exactly(range.start..end);
        }
        let whole = self.check(index)?;
        Ok(whole.slice((range.start % CHUNK) as usize..(end - index.offset()) as usize))
    }

    /// Like [`Self::read`], but gives up rather than wait for the disk or hash a chunk.
    pub fn read_if_ready(&self, range: Range<u64>) -> Option<Bytes> {
        let chunk = self.body.state.lock().chunk_at(range.start).filter(|chunk| chunk.trusted)?;
        let available = u64::from(chunk.row.length) - range.start % CHUNK;
        let mut buffer = vec![0; available.min(range.end - range.start) as usize];
        let slices = &mut [IoSliceMut::new(&mut buffer)];
        let read = preadv2(&**self.file, slices, range.start, ReadWriteFlags::NOWAIT).ok()?;
        buffer.truncate(read);
        (read > 0).then(|| buffer.into())
    }

    /// As much of `range` as lies in its first chunk, if that is checked and in the page cache.
    ///
    /// The page cache is only sampled. Its pages leave in the order in which they were used, so
    /// a chunk that was there a moment ago is not looked for again.
    pub fn ready_part(&self, range: Range<u64>) -> Option<Range<u64>> {
        const MOMENT: Duration = Duration::from_millis(100);
        let chunk = self.body.state.lock().chunk_at(range.start).filter(|chunk| chunk.trusted)?;
        let index = ChunkIndex::containing(range.start);
        let whole = index.offset()..index.offset() + u64::from(chunk.row.length);
        let part = Some(range.start..range.end.min(whole.end)).filter(|part| !part.is_empty())?;
        let within = |offset| (offset - whole.start) as u32;
        let now = Instant::now();
        let recent = chunk.seen_cached.filter(|seen| now - seen.at < MOMENT);
        if recent
            .is_some_and(|seen| seen.start <= within(part.start) && within(part.end) <= seen.end)
        {
            return Some(part);
        }

        // A second part within a moment is a sign that more will follow.
        let found = match recent {
            Some(_) if self.is_cached(&whole) => &whole,
            _ if self.is_cached(&part) => &part,
            _ => return None,
        };
        let seen = Sighting { at: now, start: within(found.start), end: within(found.end) };
        self.body
            .state
            .lock()
            .chunks
            .entry(index)
            .and_modify(|chunk| chunk.seen_cached = Some(seen));
        Some(part)
    }

    fn is_cached(&self, part: &Range<u64>) -> bool {
        const STRIDE: usize = 256 << 10;
        let mut samples = part.clone().step_by(STRIDE).chain([part.end - 1]);
        samples.all(|offset| read_byte_if_cached(&self.file, offset) == Ok(1))
    }

    /// Checks every stored chunk against its hash, whether or not it was checked before. Blocks.
    pub fn verify(&self) -> Result<(), Error> {
        let chunks: Vec<_> = self.body.state.lock().chunks.keys().copied().collect();
        chunks.into_iter().try_for_each(|index| self.check(index).map(drop))
    }

    fn check(&self, index: ChunkIndex) -> Result<Bytes, Error> {
        let row = self.body.state.lock().chunks.get(&index).ok_or(Error::Gone)?.row;
        let bytes = self.read_exactly(index.offset()..index.offset() + u64::from(row.length))?;
        if blake3::hash(&bytes) != row.hash {
            return Err(condemn(&self.body, "does not match its hash"));
        }
        self.body.state.lock().chunks.entry(index).and_modify(|chunk| chunk.trusted = true);
        Ok(bytes)
    }

    fn read_exactly(&self, range: Range<u64>) -> Result<Bytes, Error> {
        let mut buffer = vec![0; (range.end - range.start) as usize];
        match self.file.read_exact_at(&mut buffer, range.start) {
            Ok(()) => Ok(buffer.into()),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                Err(condemn(&self.body, "is cut short"))
            }
            Err(error) => Err(condemn(&self.body, &format!("cannot be read ({error})"))),
        }
    }
}

impl AsFd for BodyReader {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

pub(crate) fn read_byte_if_cached(file: &File, offset: u64) -> rustix::io::Result<usize> {
    preadv2(file, &mut [IoSliceMut::new(&mut [0])], offset, ReadWriteFlags::NOWAIT)
}

fn condemn(body: &BodyFile, fault: &str) -> Error {
    if let Some(blobs) = body.blobs.upgrade().filter(|_| !body.is_gone()) {
        warn!(file = %blobs.path(body.id).display(), "dropped a body file that {fault}");
        blobs.condemn(body);
    }
    Error::Damaged
}
