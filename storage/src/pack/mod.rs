//! Packs: files to which small bodies are appended, many to a file.
//!
//! In the index, each would be written again at every compaction. Here it is written once, and
//! moved only if it outlives most of its neighbours.

mod accounts;
mod record;
mod shortcuts;

use std::{
    fs::{self, File},
    io::{self, ErrorKind, IoSliceMut},
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::Arc,
};

pub(crate) use accounts::Accounts;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
pub(crate) use record::Record;
use rustix::io::{Errno, ReadWriteFlags, preadv2};
use serde::{Deserialize, Serialize};
use shortcuts::Shortcuts;
use tracing::warn;

use crate::{Error, Key, anchor::Anchor, codec::ObjectRow};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct PackId(pub(crate) u32);

/// Where a record lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Place {
    pub(crate) pack: PackId,
    pub(crate) offset: u32,
    pub(crate) length: u32,
}

pub(crate) struct Packs {
    root: PathBuf,
    anchor: Anchor,
    /// A pack that has reached this takes no more.
    full_size: u64,
    writer: Mutex<Writer>,
    open: Cache<PackId, Arc<File>>,
    pub(crate) accounts: Mutex<Accounts>,
    pub(crate) shortcuts: Shortcuts,
}

struct Writer {
    next: PackId,
    /// With its length.
    current: Option<(PackId, Arc<File>, u32)>,
}

impl Packs {
    /// Blocks.
    pub(crate) fn open(root: PathBuf, full_size: u64, max_open: usize) -> Self {
        let files = fs::read_dir(&root).into_iter().flatten().flatten();
        let found = files.filter_map(|file| {
            let id = u32::from_str_radix(file.file_name().to_str()?, 16).ok()?;
            Some((PackId(id), file.metadata().ok()?.len()))
        });
        let found: Vec<_> = found.collect();
        let next = PackId(found.iter().map(|(id, _)| id.0.wrapping_add(1)).max().unwrap_or(0));
        Self {
            anchor: Anchor::above(&root),
            root,
            full_size,
            writer: Mutex::new(Writer { next, current: None }),
            open: Cache::new(max_open),
            accounts: Mutex::new(Accounts::new(found, full_size)),
            shortcuts: Shortcuts::new(),
        }
    }

    /// Writes the records in one go. They count as in use until they are released. Blocks.
    pub(crate) fn append(&self, records: &[Record<'_>]) -> Result<Vec<Place>, Error> {
        let mut bytes =
            Vec::with_capacity(records.iter().map(|record| record.length() as usize).sum());
        records.iter().for_each(|record| record.write(&mut bytes));

        let mut writer = self.writer.lock();
        let (pack, file, mut end) = match writer.current.take() {
            Some(current) => current,
            None => self.create(&mut writer)?,
        };
        // After a failure the pack's end is in doubt, so it takes no more either.
        let written = file.write_all_at(&bytes, end.into());
        let places = records.iter().map(|record| {
            let place = Place { pack, offset: end, length: record.length() };
            end += place.length;
            place
        });
        let places: Vec<_> = places.collect();
        let takes_more = written.is_ok() && u64::from(end) < self.full_size;
        let mut accounts = self.accounts.lock();
        accounts.grow(pack, end.into(), takes_more);
        written?;
        places.iter().for_each(|place| accounts.hold(place));
        writer.current = takes_more.then_some((pack, file, end));
        Ok(places)
    }

    fn create(&self, writer: &mut Writer) -> io::Result<(PackId, Arc<File>, u32)> {
        let id = writer.next;
        writer.next = PackId(id.0.wrapping_add(1));
        self.anchor.check()?;
        fs::create_dir_all(&self.root)?;
        let file = Arc::new(File::create_new(self.path(id))?);
        self.open.insert(id, file.clone());
        Ok((id, file, 0))
    }

    /// Fails with [`Error::Damaged`] if the record will never be readable. Blocks.
    pub(crate) fn read<T>(
        &self,
        place: Place,
        take: impl FnOnce(Record<'_>) -> Option<T>,
    ) -> Result<T, Error> {
        let mut bytes = vec![0; place.length.min(Record::LONGEST) as usize];
        let open = || File::open(self.path(place.pack)).map(Arc::new);
        let file = self.open.get_or_insert_with(&place.pack, open);
        let fault = match file.and_then(|file| file.read_exact_at(&mut bytes, place.offset.into()))
        {
            Ok(()) => match Record::parse(&bytes).and_then(take) {
                Some(taken) => return Ok(taken),
                None => "has a record that does not match its hash".into(),
            },
            Err(error) if is_out_of_files(&error) => return Err(error.into()),
            Err(error) if error.kind() == ErrorKind::NotFound => "is missing".into(),
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => "is cut short".into(),
            Err(error) => format!("cannot be read ({error})"),
        };
        if self.accounts.lock().blame(place.pack) {
            warn!(file = %self.path(place.pack).display(), "dropping bodies from a pack that {fault}");
        }
        Err(Error::Damaged)
    }

    /// The one record of `key`, if it has a shortcut and is in the page cache. Never blocks.
    pub(crate) fn read_if_ready<T>(
        &self,
        key: &Key,
        take: impl FnOnce(Record<'_>) -> Option<T>,
    ) -> Option<T> {
        let place = self.shortcuts.get(key)?;
        let file = self.open.get(&place.pack)?;
        let mut bytes = vec![0; place.length as usize];
        let slices = &mut [IoSliceMut::new(&mut bytes)];
        let read = preadv2(&*file, slices, place.offset.into(), ReadWriteFlags::NOWAIT).ok()?;
        Record::parse(&bytes[..read]).filter(|record| record.key == *key).and_then(take)
    }

    /// Forgets all that was learnt from the index, of which a snapshot is about to be counted.
    pub(crate) fn begin_count(&self) {
        self.shortcuts.begin_restoring();
        self.accounts.lock().begin_count();
    }

    pub(crate) fn count(&self, key: &Key, row: &ObjectRow) {
        row.places().for_each(|place| self.accounts.lock().hold(&place));
        if let Some(place) = row.only_place() {
            self.shortcuts.restore(key, place);
        }
    }

    pub(crate) fn end_count(&self) {
        self.shortcuts.end_restoring();
        self.accounts.lock().end_count();
    }

    /// Visits a pack's sound records. What cannot be read has none. Blocks.
    pub(crate) fn each_record(
        &self,
        pack: PackId,
        mut visit: impl FnMut(Place, Record<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let bytes = match fs::read(self.path(pack)) {
            Err(error) if is_out_of_files(&error) => return Err(error.into()),
            read => read.unwrap_or_default(),
        };
        Record::all_in(&bytes).try_for_each(|(offset, record)| {
            visit(Place { pack, offset, length: record.length() }, record)
        })
    }

    /// One that cannot be unlinked now is found unused at the next start. Blocks.
    pub(crate) fn delete(&self, pack: PackId) {
        let _ = fs::remove_file(self.path(pack));
        self.open.remove(&pack);
        self.accounts.lock().close(pack);
    }

    fn path(&self, pack: PackId) -> PathBuf {
        self.root.join(format!("{:08x}", pack.0))
    }
}

fn is_out_of_files(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
}
