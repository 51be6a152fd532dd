//! All body files and their rows: creating, finding, sharing and deleting them.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::ErrorKind,
    path::PathBuf,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
};

use parking_lot::{Mutex, RwLock};
use rocksdb::WriteBatch;

use super::{
    BodyFile, BodyId, BodyReader, BodyWriter, ChunkIndex,
    file::{Chunk, State},
    usage::Usage,
};
use crate::{
    Error,
    codec::{self, BodyRow, ChunkRow, ContentHash},
    index::Index,
    size::Tally,
};

const FOLDERS: u64 = 64;

pub(crate) struct BlobStore {
    root: PathBuf,
    index: Arc<Index>,
    /// Held for writing while body rows change, so a [`BodyFile`] always agrees with its rows.
    rows: RwLock<()>,
    loaded: Mutex<HashMap<BodyId, Weak<BodyFile>>>,
    /// Drafts whose last handle was dropped, perhaps on a thread that must not block.
    abandoned: Mutex<Vec<BodyId>>,
    pub(crate) used: Usage,
    pub(crate) condemned: Tally,
}

/// Files whose rows are gone. They are unlinked when this is dropped, which may take seconds for a
/// large one. So it is declared before the lock on the rows, and outlives it.
#[derive(Default)]
struct Unlinks(Vec<PathBuf>);

impl Drop for Unlinks {
    /// A file that cannot be unlinked now is an orphan, which the next start deletes.
    fn drop(&mut self) {
        for path in &self.0 {
            let _ = fs::remove_file(path);
        }
    }
}

impl BlobStore {
    /// The space that the folders themselves take.
    pub(crate) const OVERHEAD: u64 = FOLDERS * 4096;

    pub(crate) fn new(root: PathBuf, index: Arc<Index>) -> Self {
        Self {
            root,
            index,
            rows: RwLock::new(()),
            loaded: Mutex::default(),
            abandoned: Mutex::default(),
            used: Usage::default(),
            condemned: Tally::default(),
        }
    }

    pub(crate) fn create(self: &Arc<Self>, length: Option<u64>) -> Result<BodyWriter, Error> {
        let row = BodyRow { length, ..BodyRow::default() };
        let body = self.register(BodyId(rand::random()), State { row, ..State::default() });
        let mut batch = WriteBatch::default();
        batch.put(codec::body_key(body.id), codec::encode(&row));
        self.index.write(batch)?;
        self.used.add_body();

        let path = self.path(body.id);
        let file = match (File::create_new(&path), path.parent()) {
            (Err(error), Some(folder)) if error.kind() == ErrorKind::NotFound => {
                self.index.anchor.check()?;
                fs::create_dir_all(folder)?;
                File::create_new(&path)?
            }
            (created, _) => created?,
        };
        Ok(BodyWriter::new(BodyReader::with_file(body, file)))
    }

    pub(crate) fn get(self: &Arc<Self>, id: BodyId) -> Result<Option<Arc<BodyFile>>, Error> {
        let _rows = self.rows.read();
        self.load(id)
    }

    pub(crate) fn with_content(
        self: &Arc<Self>,
        content: &ContentHash,
    ) -> Result<Option<Arc<BodyFile>>, Error> {
        let _rows = self.rows.read();
        self.load_by_content(content)
    }

    /// The body to refer to in place of `body`: an earlier one with the same bytes, or itself.
    pub(crate) fn canonical(
        self: &Arc<Self>,
        body: &Arc<BodyFile>,
    ) -> Result<Arc<BodyFile>, Error> {
        let _rows = self.rows.write();
        let (row, content) = {
            let state = body.state.lock();
            if !state.is_whole() || state.row.content.is_some() || body.is_gone() {
                return Ok(body.clone());
            }
            (state.row, ContentHash::of(state.chunks.values().map(|chunk| &chunk.row)))
        };
        if let Some(earlier) = self.load_by_content(&content)? {
            return Ok(earlier);
        }
        let mut batch = WriteBatch::default();
        batch.put(codec::content_key(&content), codec::encode(&body.id));
        self.rewrite(batch, body, BodyRow { content: Some(content), ..row })?;
        Ok(body.clone())
    }

    /// Fixes the length of a body that was created without one, at what has been written.
    pub(crate) fn seal(&self, body: &BodyFile) -> Result<(), Error> {
        let _rows = self.rows.write();
        let row = body.state.lock().row;
        let length = row.length.or_else(|| Some(body.stored_bytes()));
        self.rewrite(WriteBatch::default(), body, BodyRow { length, ..row })
    }

    /// Writes `batch` together with these changes to reference counts. Unused bodies are deleted.
    pub(crate) fn commit(
        self: &Arc<Self>,
        mut batch: WriteBatch,
        changes: &HashMap<BodyId, i32>,
    ) -> Result<(), Error> {
        let mut unlinks = Unlinks::default();
        let _rows = self.rows.write();
        let mut counted = Vec::new();
        for (&id, &change) in changes {
            match self.load(id)? {
                Some(body) => {
                    let row = body.state.lock().row;
                    let refs = row.refs.saturating_add_signed(change);
                    match refs {
                        0 => delete_rows(&mut batch, &body),
                        _ => {
                            batch.put(codec::body_key(id), codec::encode(&BodyRow { refs, ..row }))
                        }
                    }
                    counted.push((body, refs));
                }
                None if change > 0 => return Err(Error::Gone),
                None => {}
            }
        }
        self.index.write(batch)?;
        for (body, refs) in counted {
            body.state.lock().row.refs = refs;
            if refs == 0 {
                self.retire(&body, &mut unlinks);
            }
        }
        Ok(())
    }

    /// Corrects a reference count after the index was repaired.
    pub(crate) fn set_refs(self: &Arc<Self>, id: BodyId, refs: u32) -> Result<(), Error> {
        let _rows = self.rows.write();
        let Some(body) = self.load(id)? else { return Ok(()) };
        let row = body.state.lock().row;
        self.rewrite(WriteBatch::default(), &body, BodyRow { refs, ..row })
    }

    /// Notes a body that nothing may be using, for [`Self::reap`].
    pub(crate) fn suspect_unused(&self, id: BodyId) {
        self.abandoned.lock().push(id);
    }

    /// Deletes the drafts that were given up.
    pub(crate) fn reap(self: &Arc<Self>) -> Result<(), Error> {
        let abandoned = std::mem::take(&mut *self.abandoned.lock());
        let mut unlinks = Unlinks::default();
        for id in abandoned {
            let _rows = self.rows.write();
            if self.is_loaded(id) {
                continue;
            }
            if let Some(body) = self.load(id)?.filter(|body| body.state.lock().row.refs == 0) {
                self.delete(&body, &mut unlinks)?;
            }
        }
        Ok(())
    }

    /// Deletes the files that have no row, and returns how many there were.
    pub(crate) fn delete_orphans(&self) -> Result<usize, Error> {
        let mut deleted = 0;
        let folders = fs::read_dir(&self.root).into_iter().flatten().flatten();
        for file in folders.flat_map(|folder| fs::read_dir(folder.path())).flatten().flatten() {
            let name = file.file_name();
            let id = name.to_str().and_then(|name| u64::from_str_radix(name, 16).ok());
            let Some(id) = id.map(BodyId) else { continue };
            // A row is written before its file is created, so a new file is never taken for one.
            if self.index.get(&codec::body_key(id), |_| Ok(()))?.is_none() {
                deleted += usize::from(fs::remove_file(file.path()).is_ok());
            }
        }
        Ok(deleted)
    }

    pub(super) fn record_chunk(
        &self,
        body: &BodyFile,
        index: ChunkIndex,
        row: ChunkRow,
    ) -> Result<(), Error> {
        let _rows = self.rows.write();
        if body.is_gone() {
            return Err(Error::Gone);
        }
        let mut batch = WriteBatch::default();
        batch.put(codec::chunk_key(body.id, index), codec::encode(&row));
        self.index.write(batch)?;
        if body
            .state
            .lock()
            .chunks
            .insert(index, Chunk { row, trusted: true, seen_cached: None })
            .is_none()
        {
            self.used.add_chunk(row.length);
        }
        Ok(())
    }

    /// Deletes a damaged body. The entries that refer to it become misses.
    pub(super) fn condemn(&self, body: &BodyFile) {
        let mut unlinks = Unlinks::default();
        let _rows = self.rows.write();
        if !body.is_gone() {
            self.condemned.add(1);
            if self.delete(body, &mut unlinks).is_err() {
                self.retire(body, &mut unlinks);
            }
        }
    }

    pub(super) fn released(&self, id: BodyId, abandoned: bool) {
        let mut loaded = self.loaded.lock();
        if loaded.get(&id).is_some_and(|body| body.strong_count() == 0) {
            loaded.remove(&id);
        }
        if abandoned {
            self.suspect_unused(id);
        }
    }

    pub(super) fn path(&self, id: BodyId) -> PathBuf {
        self.root.join(format!("{:02x}/{:016x}", id.0 % FOLDERS, id.0))
    }

    fn is_loaded(&self, id: BodyId) -> bool {
        self.loaded.lock().get(&id).is_some_and(|body| body.strong_count() > 0)
    }

    fn load(self: &Arc<Self>, id: BodyId) -> Result<Option<Arc<BodyFile>>, Error> {
        let loaded = self.loaded.lock().get(&id).and_then(Weak::upgrade);
        if let Some(body) = loaded {
            return Ok(Some(body).filter(|body| !body.is_gone()));
        }
        let prefix = codec::body_key(id);
        let Some(row) = self.index.get(&prefix, codec::decode)? else { return Ok(None) };
        let mut state = State { row, ..State::default() };
        self.index.scan(&prefix, &prefix, |key, value| {
            if let (Some((_, Some(index))), Ok(row)) =
                (codec::parse_body_key(key), codec::decode(value))
            {
                state.chunks.insert(index, Chunk { row, trusted: false, seen_cached: None });
            }
            true
        })?;
        Ok(Some(self.register(id, state)))
    }

    fn load_by_content(
        self: &Arc<Self>,
        content: &ContentHash,
    ) -> Result<Option<Arc<BodyFile>>, Error> {
        match self.index.get(&codec::content_key(content), codec::decode)? {
            Some(id) => Ok(self.load(id)?.filter(|body| body.is_whole())),
            None => Ok(None),
        }
    }

    /// Of two threads that load one body at once, the second takes the first one's.
    fn register(self: &Arc<Self>, id: BodyId, state: State) -> Arc<BodyFile> {
        let mut loaded = self.loaded.lock();
        loaded.get(&id).and_then(Weak::upgrade).unwrap_or_else(|| {
            let blobs = Arc::downgrade(self);
            let gone = AtomicBool::new(false);
            let body = Arc::new(BodyFile { id, blobs, state: Mutex::new(state), gone });
            loaded.insert(id, Arc::downgrade(&body));
            body
        })
    }

    fn rewrite(&self, mut batch: WriteBatch, body: &BodyFile, row: BodyRow) -> Result<(), Error> {
        if body.is_gone() {
            return Err(Error::Gone);
        }
        batch.put(codec::body_key(body.id), codec::encode(&row));
        self.index.write(batch)?;
        body.state.lock().row = row;
        Ok(())
    }

    fn delete(&self, body: &BodyFile, unlinks: &mut Unlinks) -> Result<(), Error> {
        let mut batch = WriteBatch::default();
        delete_rows(&mut batch, body);
        self.index.write(batch)?;
        self.retire(body, unlinks);
        Ok(())
    }

    fn retire(&self, body: &BodyFile, unlinks: &mut Unlinks) {
        body.gone.store(true, Ordering::Release);
        self.used.remove(body);
        unlinks.0.push(self.path(body.id));
    }
}

fn delete_rows(batch: &mut WriteBatch, body: &BodyFile) {
    let state = body.state.lock();
    batch.delete(codec::body_key(body.id));
    for &index in state.chunks.keys() {
        batch.delete(codec::chunk_key(body.id, index));
    }
    if let Some(content) = &state.row.content {
        batch.delete(codec::content_key(content));
    }
}
