//! The store against a model, across reopens, and under damage.

#![allow(clippy::unwrap_used)]

use std::{
    collections::HashMap,
    fs,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use proptest::{prelude::*, test_runner::RngSeed};
use shoal_storage::{
    Body, BodyReader, CHUNK, DataDir, Entry, Error, Key, Meta, OpenError, Options, Policy, Size,
    Store, Stored, VariantId,
};
use tempfile::TempDir;

const MIB: u64 = 1 << 20;

/// The time of the request, and nothing else.
#[derive(Debug, PartialEq)]
struct Time(u8);

impl Meta for Time {
    fn encode(&self) -> Bytes {
        vec![self.0].into()
    }

    fn decode(bytes: Bytes) -> Option<Self> {
        bytes.first().copied().map(Self)
    }

    fn weight(&self) -> usize {
        1
    }

    fn requested_at(&self) -> impl Ord {
        self.0
    }
}

struct Fixture {
    store: Store<Time>,
    options: Options,
    dir: DataDir,
    temp: TempDir,
}

impl Fixture {
    fn new(disk_size: u64, policy: Policy) -> Self {
        let options = Options { disk_size: Size(disk_size), memory_size: Size(MIB / 4), policy };
        Self::open(TempDir::new().unwrap(), options)
    }

    fn open(temp: TempDir, options: Options) -> Self {
        let dir = DataDir::open(temp.path()).unwrap();
        Self { store: Store::open(&dir, options).unwrap(), options, dir, temp }
    }

    fn reopen_after(self, meanwhile: impl FnOnce(&Path)) -> Self {
        drop((self.store, self.dir));
        meanwhile(self.temp.path());
        Self::open(self.temp, self.options)
    }

    fn put(&self, key: u32, variant: u8, time: u8, bytes: &Bytes) -> Stored {
        let length = bytes.len() as u64;
        let body = if length <= CHUNK {
            Body::Bytes(bytes.clone())
        } else {
            let writer = self.store.create_body(None).unwrap();
            for (n, chunk) in bytes.chunks(CHUNK as usize).enumerate() {
                self.store.write_chunk(&writer, n as u64 * CHUNK, &bytes.slice_ref(chunk)).unwrap();
            }
            self.store.seal(writer.body()).unwrap();
            Body::File(writer.body().clone())
        };
        let entry = Entry { variant: VariantId([variant; 16]), meta: Arc::new(Time(time)), body };
        if time.is_multiple_of(2) && self.store.put_new(key_of(key), &entry) {
            Stored::OnDisk
        } else {
            self.store.put(key_of(key), entry)
        }
    }

    fn get(&self, key: u32, variant: u8) -> Option<(u8, Bytes)> {
        let object =
            self.store.load_if_ready(&key_of(key)).or_else(|| self.store.load(&key_of(key)))?;
        self.store.touch(&object);
        let entry = object.variant(VariantId([variant; 16]))?;
        let bytes = match &entry.body {
            Body::Bytes(bytes) => bytes.clone(),
            Body::File(file) => {
                let reader = BodyReader::open(file).ok()?;
                let length = file.length()?;
                let chunks = (0..length).step_by(CHUNK as usize).map(|at| reader.read(at..length));
                chunks.collect::<Result<Vec<_>, _>>().ok()?.concat().into()
            }
        };
        Some((entry.meta.0, bytes))
    }

    fn packs(&self) -> Vec<PathBuf> {
        files_under(&self.temp.path().join("packs"))
    }

    fn body_files(&self) -> Vec<PathBuf> {
        files_under(&self.temp.path().join("bodies"))
    }
}

fn key_of(n: u32) -> Key {
    Key(blake3::hash(&n.to_le_bytes()).into())
}

fn content(seed: u32, length: u64) -> Bytes {
    let mut bytes = vec![0; length as usize];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes.into()
}

fn files_under(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

fn flip_a_byte(path: &Path) {
    let file = fs::File::options().read(true).write(true).open(path).unwrap();
    let middle = file.metadata().unwrap().len() / 2;
    let mut byte = [0];
    file.read_exact_at(&mut byte, middle).unwrap();
    file.write_all_at(&[!byte[0]], middle).unwrap();
}

#[track_caller]
fn eventually(what: &str, condition: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(20);
    while !condition() {
        assert!(Instant::now() < deadline, "never saw that {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[derive(Clone, Debug)]
enum Step {
    Put { key: u32, variant: u8, time: u8, seed: u32, length: u64 },
    Remove { key: u32, up_to: u8 },
    Reopen,
}

fn step() -> impl Strategy<Value = Step> {
    let length = prop::sample::select(vec![0, 100, 16_000, 20_000, CHUNK, CHUNK + 1, 2 * CHUNK]);
    prop_oneof![
        8 => (0..5u32, 0..3u8, 0..8u8, 0..2u32, length).prop_map(
            |(key, variant, time, seed, length)| Step::Put { key, variant, time, seed, length }),
        2 => (0..5u32, 0..8u8).prop_map(|(key, up_to)| Step::Remove { key, up_to }),
        1 => Just(Step::Reopen),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 12, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn the_store_agrees_with_a_map_across_reopens(steps in prop::collection::vec(step(), 1..40)) {
        let mut fixture = Fixture::new(1024 * MIB, Policy::S3Fifo);
        let mut model: HashMap<(u32, u8), (u8, Bytes)> = HashMap::new();
        for step in steps {
            match step {
                Step::Put { key, variant, time, seed, length } => {
                    let bytes = content(seed, length);
                    let stored = fixture.put(key, variant, time, &bytes);
                    if model.get(&(key, variant)).is_some_and(|(current, _)| *current > time) {
                        prop_assert!(matches!(stored, Stored::Superseded));
                    } else {
                        prop_assert!(matches!(stored, Stored::OnDisk));
                        model.insert((key, variant), (time, bytes));
                    }
                }
                Step::Remove { key, up_to } => {
                    fixture.store.remove(&key_of(key), |time| time.0 <= up_to).unwrap();
                    model.retain(|&(k, _), (time, _)| k != key || *time > up_to);
                }
                Step::Reopen => fixture = fixture.reopen_after(|_| {}),
            }
            for (key, variant) in (0..5).flat_map(|key| (0..3).map(move |v| (key, v))) {
                prop_assert!(fixture.get(key, variant).as_ref() == model.get(&(key, variant)));
            }
        }

        let mut large: Vec<_> = model.values().map(|(_, b)| b).filter(|b| b.len() > 16_000).collect();
        large.sort();
        large.dedup();
        eventually("each distinct body has one file", || fixture.body_files().len() == large.len());
        eventually("recovery ends", || !fixture.store.stats().recovering);
        for key in 0..5 {
            fixture.store.remove(&key_of(key), |_| true).unwrap();
        }
        eventually("no space is counted", || fixture.store.stats().disk_used == Size(0));
    }
}

#[test]
fn every_policy_keeps_the_popular_and_stays_within_the_disk_size() {
    for policy in [Policy::S3Fifo, Policy::Lru, Policy::Gdsf] {
        let fixture = Fixture::new(16 * MIB, policy);
        fixture.put(0, 0, 0, &content(0, 1000));
        for n in 1..3000 {
            let length = [500, 15_000, 8_000, 90_000][n as usize % 4];
            assert!(matches!(fixture.put(n, 0, 0, &content(n, length)), Stored::OnDisk));
            assert!(fixture.get(0, 0).is_some(), "{policy} evicted the popular object");
            if n % 50 == 0 {
                let files = files_under(fixture.temp.path()).into_iter();
                let used: u64 = files.flat_map(fs::metadata).map(|m| m.blocks() * 512).sum();
                assert!(used <= 16 * MIB * 105 / 100, "{policy} used {used} bytes");
            }
        }
        assert!(fixture.store.stats().disk_used > Size(12 * MIB), "{policy} evicted too much");
    }
}

#[test]
fn an_object_that_is_replaced_while_it_is_being_evicted_leaks_no_space() {
    const KEYS: u32 = 24;
    let fixture = Fixture::new(2 * MIB, Policy::Lru);
    eventually("it has recovered", || !fixture.store.stats().recovering);
    std::thread::scope(|scope| {
        for writer in 0..8 {
            let fixture = &fixture;
            scope.spawn(move || {
                for n in 0..200 {
                    let key = (n + writer) % KEYS;
                    let length = if key.is_multiple_of(4) { 9_000 } else { 70_000 };
                    fixture.put(key, 0, 0, &content(n * 8 + writer, length));
                }
            });
        }
    });
    assert!(fixture.store.stats().evictions > 0);

    for key in 0..KEYS {
        fixture.store.remove(&key_of(key), |_| true).unwrap();
    }
    eventually("nothing is left", || {
        fixture.store.stats().disk_used == Size(0) && fixture.body_files().is_empty()
    });
}

#[test]
fn the_survivors_of_a_pack_are_moved_and_its_space_is_freed() {
    let mut fixture = Fixture::new(32 * MIB, Policy::S3Fifo);
    let survives = |n: &u32| n.is_multiple_of(7);
    for n in 0..2000 {
        fixture.put(n, 0, (n % 3) as u8, &content(n, 5000));
    }
    for n in (0..2000).filter(|n| !survives(n)) {
        assert!(fixture.store.remove(&key_of(n), |_| true).unwrap());
        if n == 1000 {
            fixture = fixture.reopen_after(|_| {});
        }
    }
    let space = || {
        fixture.packs().iter().flat_map(fs::metadata).map(|metadata| metadata.len()).sum::<u64>()
    };
    eventually("little is wasted", || space() < 2000 / 7 * 5000 * 13 / 10);

    let is_right = |fixture: &Fixture, n| {
        fixture.get(n, 0).map(|found| found.1) == survives(&n).then(|| content(n, 5000))
    };
    assert!((0..2000).all(|n| is_right(&fixture, n)));
    let fixture = fixture.reopen_after(|_| {});
    assert!((0..2000).all(|n| is_right(&fixture, n)));
    (0..2000).for_each(|n| drop(fixture.store.remove(&key_of(n), |_| true)));
    eventually("at most the pack being filled is left", || fixture.packs().len() <= 1);
}

#[test]
fn a_read_that_does_not_block_gives_the_latest_entry_or_nothing() {
    let options = Options { disk_size: Size(64 * MIB), memory_size: Size(0), policy: Policy::Lru };
    let fixture = Fixture::open(TempDir::new().unwrap(), options);
    let ready =
        |fixture: &Fixture| Some(fixture.store.load_if_ready(&key_of(1))?.entries[0].meta.0);
    fixture.put(1, 0, 1, &content(1, 900));
    let pack = fs::File::open(&fixture.packs()[0]).unwrap();
    let mut byte = [0];
    let flags = rustix::io::ReadWriteFlags::NOWAIT;
    if rustix::io::preadv2(pack, &mut [std::io::IoSliceMut::new(&mut byte)], 0, flags).is_err() {
        return eprintln!("skipped: this file system has no reads that do not block");
    }
    assert_eq!(ready(&fixture), Some(1));
    fixture.put(1, 0, 3, &content(2, 900));
    assert_eq!(ready(&fixture), Some(3));

    fixture.put(2, 0, 1, &content(1, 900));
    let fixture = fixture.reopen_after(|_| {});
    eventually("it has recovered", || !fixture.store.stats().recovering);
    assert_eq!(ready(&fixture), None, "opening the pack might block");
    fixture.get(2, 0);
    assert_eq!(ready(&fixture), Some(3));
    fixture.put(1, 1, 5, &content(3, 900));
    assert_eq!(ready(&fixture), None, "it would show one variant of two");
    fixture.store.remove(&key_of(1), |time| time.0 == 3).unwrap();
    assert_eq!(ready(&fixture), Some(5));
    fixture.put(1, 1, 7, &content(3, 90_000));
    assert_eq!(ready(&fixture), None, "its body is now a file");
    fixture.put(1, 1, 9, &content(3, 900));
    fixture.store.remove(&key_of(1), |_| true).unwrap();
    assert_eq!(ready(&fixture), None);
}

#[test]
fn a_damaged_pack_costs_only_its_damaged_records() {
    let halve: fn(&Path) = |path| {
        let bytes = fs::read(path).unwrap();
        fs::write(path, &bytes[..bytes.len() / 2]).unwrap();
    };
    for (damage, lost) in
        [(flip_a_byte as fn(&Path), 1), (halve, 5), (|file| fs::remove_file(file).unwrap(), 9)]
    {
        let fixture = Fixture::new(64 * MIB, Policy::S3Fifo);
        (0..9).for_each(|n| drop(fixture.put(n, 0, 1, &content(n, 3000))));
        let packs = fixture.packs();
        let fixture = fixture.reopen_after(|_| damage(&packs[0]));

        // This may take the number of the pack that is missing, and the place of a lost record.
        fixture.put(99, 0, 1, &content(99, 3000));
        for _ in 0..2 {
            let kept: Vec<_> = (0..9).filter_map(|n| Some((n, fixture.get(n, 0)?.1))).collect();
            assert!(kept.iter().all(|(n, bytes)| *bytes == content(*n, 3000)));
            assert_eq!((kept.len() as u64, fixture.store.stats().damaged), (9 - lost, lost));
        }
    }
}

#[test]
fn a_nearly_full_directory_of_format_1_opens_whole() {
    let options = Options { disk_size: Size(4 * MIB), memory_size: Size(0), policy: Policy::Lru };
    // Format 1 counted 113 bytes for each of these rows.
    let objects = (shoal_storage::usable(options.disk_size).0 * 8 / 10 / 113) as u32;
    let temp = TempDir::new().unwrap();
    fs::write(temp.path().join("VERSION"), "1\n").unwrap();
    let row = [&[0, 1][..], &[0; 16], &[1, 4, 0, 2], b"hi"].concat();
    let index = rocksdb::DB::open_default(temp.path().join("index")).unwrap();
    (0..objects).for_each(|n| index.put([b"o", &key_of(n).0[..]].concat(), &row).unwrap());
    drop(index);

    let fixture = Fixture::open(temp, options);
    assert_eq!(fixture.get(1, 0), Some((4, "hi".into())));
    eventually("it has recovered", || !fixture.store.stats().recovering);
    fixture.put(1, 1, 5, &content(1, 10));
    assert_eq!(fixture.store.stats().objects, u64::from(objects));
    let fixture =
        fixture.reopen_after(|dir| assert_eq!(fs::read(dir.join("VERSION")).unwrap(), b"2\n"));
    assert_eq!(
        (fixture.get(1, 0), fixture.get(1, 1)),
        (Some((4, "hi".into())), Some((5, content(1, 10))))
    );
}

#[test]
fn a_sparse_body_keeps_its_chunks_across_a_reopen() {
    let fixture = Fixture::new(64 * MIB, Policy::S3Fifo);
    let length = 10_000 * CHUNK;
    let chunk = content(1, CHUNK);
    let writer = fixture.store.create_body(Some(length)).unwrap();
    let body = Body::File(writer.body().clone());
    fixture.store.put(key_of(1), Entry { variant: VariantId([0; 16]), meta: Time(0).into(), body });
    fixture.store.write_chunk(&writer, 9000 * CHUNK, &chunk).unwrap();
    drop(writer);

    let fixture = fixture.reopen_after(|_| {});
    let object = fixture.store.load(&key_of(1)).unwrap();
    let Body::File(file) = &object.entries[0].body else { panic!("the body is not a file") };
    assert_eq!(file.first_gap(5..length), Some(0..9000 * CHUNK));
    assert_eq!(file.first_gap(9000 * CHUNK..length), Some(9001 * CHUNK..length));
    let reader = BodyReader::open(file).unwrap();
    assert_eq!(reader.read_if_ready(9000 * CHUNK..length), None, "read before it was checked");
    assert_eq!(reader.read(9000 * CHUNK + 7..length).unwrap(), chunk.slice(7..));
    assert!(matches!(reader.read(0..1), Err(Error::Gone)));
}

#[test]
fn a_damaged_body_is_a_miss_and_its_space_is_freed() {
    let cut: fn(&Path) = |path| fs::write(path, b"short").unwrap();
    for damage in [flip_a_byte, cut, |path: &Path| fs::remove_file(path).unwrap()] {
        let fixture = Fixture::new(64 * MIB, Policy::S3Fifo);
        fixture.put(1, 0, 0, &content(1, 50_000));
        fixture.put(2, 0, 0, &content(2, 3 * CHUNK));
        let files = fixture.body_files();
        let fixture = fixture.reopen_after(|_| files.iter().for_each(|file| damage(file)));

        assert_eq!((fixture.get(1, 0), fixture.get(2, 0)), (None, None));
        assert_eq!((fixture.store.stats().damaged, fixture.body_files().len()), (2, 0));
        fixture.put(1, 0, 0, &content(1, 50_000));
        assert_eq!(fixture.reopen_after(|_| {}).get(1, 0), Some((0, content(1, 50_000))));
    }
}

/// A peer's copy of the same response always seems a little earlier than the one that was lost.
#[test]
fn an_entry_that_has_lost_its_body_gives_way_to_an_earlier_one() {
    for length in [50_000, 3 * CHUNK] {
        let fixture = Fixture::new(64 * MIB, Policy::S3Fifo);
        let body = content(1, length);
        fixture.put(1, 0, 9, &body);
        let files = fixture.body_files();
        let fixture = fixture.reopen_after(|_| files.iter().for_each(|file| flip_a_byte(file)));
        assert_eq!(fixture.get(1, 0), None);

        let stored = fixture.put(1, 0, 7, &body);
        assert!(matches!(stored, Stored::OnDisk), "{length} bytes: {stored:?}");
        assert_eq!(fixture.reopen_after(|_| {}).get(1, 0), Some((7, body)));
    }
}

#[test]
fn a_damaged_index_is_repaired_and_leaks_no_file() {
    for part in [".sst", "MANIFEST", "CURRENT"] {
        let fixture = Fixture::new(64 * MIB, Policy::S3Fifo);
        let body = |n| content(n, [8_000, 20_000][n as usize % 2]);
        (0..200).for_each(|n| drop(fixture.put(n, 0, 0, &body(n))));
        let fixture = fixture.reopen_after(|_| {}).reopen_after(|dir| {
            let files = files_under(&dir.join("index")).into_iter();
            files.filter(|f| f.to_string_lossy().contains(part)).for_each(|f| flip_a_byte(&f));
        });

        eventually("recovery ends", || !fixture.store.stats().recovering);
        let kept: Vec<_> = (0..200).filter(|&n| fixture.get(n, 0).is_some()).collect();
        assert!(kept.iter().all(|&n| fixture.get(n, 0) == Some((0, body(n)))));
        let in_files = kept.iter().filter(|&n| n % 2 == 1).count();
        eventually("only used files are left", || fixture.body_files().len() == in_files);
        assert!(matches!(fixture.put(999, 0, 0, &body(999)), Stored::OnDisk));
    }
}

#[test]
fn a_body_that_no_entry_uses_is_deleted() {
    let fixture = Fixture::new(64 * MIB, Policy::S3Fifo);
    let writer = fixture.store.create_body(None).unwrap();
    fixture.store.write_chunk(&writer, 0, &content(1, CHUNK)).unwrap();
    // The writer outlives the store, as if the process had been killed.
    let fixture = fixture.reopen_after(|dir| assert_eq!(files_under(&dir.join("bodies")).len(), 1));
    eventually("the draft is deleted", || fixture.body_files().is_empty());
}

#[test]
fn a_locked_newer_or_foreign_directory_is_refused_untouched() {
    let temp = TempDir::new().unwrap();
    let held = DataDir::open(temp.path()).unwrap();
    assert!(matches!(DataDir::open(temp.path()), Err(OpenError::Locked(_))));
    drop(held);

    fs::write(temp.path().join("VERSION"), "99\n").unwrap();
    assert!(matches!(DataDir::open(temp.path()), Err(OpenError::Newer { found: 99, .. })));
    assert_eq!(files_under(temp.path()), [temp.path().join("VERSION")]);

    fs::remove_file(temp.path().join("VERSION")).unwrap();
    fs::create_dir(temp.path().join("bodies")).unwrap();
    assert!(matches!(DataDir::open(temp.path()), Err(OpenError::Foreign(_))));
}
