//! Stores of many terabytes, as an index without the files that it names.

use std::{
    fs,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use rocksdb::WriteBatch;

use crate::{
    Body, BodyId, CHUNK, DataDir, Entry, Key, Meta, Options, Policy, Size, Store, VariantId,
    body::{BODY_CHARGE, ChunkIndex, chunk_charge},
    codec::{self, BodyRef, BodyRow, ChunkRow, EntryRow, ObjectRow},
    directory,
    index::Index,
    usable,
};

const GIB: u64 = 1 << 30;
const FILE_CHARGE: u64 = BODY_CHARGE + GIB / CHUNK * chunk_charge(CHUNK);

struct Nothing;

impl Meta for Nothing {
    fn encode(&self) -> Bytes {
        Bytes::new()
    }

    fn decode(_: Bytes) -> Option<Self> {
        Some(Self)
    }

    fn weight(&self) -> usize {
        0
    }

    fn requested_at(&self) -> impl Ord {}
}

fn key(number: u64) -> Key {
    Key(blake3::hash(&number.to_le_bytes()).into())
}

/// Writes the rows of `objects` files of 1 GiB.
fn synthesise(dir: &DataDir, objects: u64) {
    let (index, _) = Index::open(&dir.path().join(directory::INDEX), Size(256 << 20)).unwrap();
    for number in 0..objects {
        let id = BodyId(number);
        let mut batch = WriteBatch::default();
        let body = BodyRow { length: Some(GIB), refs: 1, content: None };
        batch.put(codec::body_key(id), codec::encode(&body));
        for chunk in 0..GIB / CHUNK {
            let row = ChunkRow { length: CHUNK as u32, hash: rand::random() };
            batch.put(codec::chunk_key(id, ChunkIndex(chunk)), codec::encode(&row));
        }
        let entry =
            EntryRow { variant: VariantId::default(), meta: Bytes::new(), body: BodyRef::File(id) };
        let object = ObjectRow { file_bytes: FILE_CHARGE, entries: vec![entry] };
        batch.put(codec::object_key(&key(number)), codec::encode(&object));
        index.write(batch).unwrap();
    }
    index.compact();
}

/// All that this process has passed to `write`, RocksDB's own threads included.
fn bytes_written() -> u64 {
    let counts = fs::read_to_string("/proc/self/io").unwrap();
    counts.lines().find_map(|line| line.strip_prefix("wchar: ")).unwrap().parse().unwrap()
}

#[test]
#[ignore = "writes an index of 2 GB; run by `make test-long`"]
fn small_misses_cost_a_full_store_the_same_from_1_to_32_terabytes() {
    for gigabytes in [1000, 3200, 32_000] {
        let disk_size = Size(gigabytes * 1_000_000_000);
        let temp = tempfile::tempdir().unwrap();
        let dir = DataDir::open(temp.path()).unwrap();
        let objects = usable(disk_size).0 / FILE_CHARGE;
        synthesise(&dir, objects);
        // To the last block, which a whole number of such files would not reach.
        let disk_size =
            Size(disk_size.0 - usable(disk_size).0 % FILE_CHARGE + objects * 200 + (8 << 20));
        let options = Options { disk_size, memory_size: Size(1 << 20), policy: Policy::S3Fifo };
        let store = Store::<Nothing>::open(&dir, options).unwrap();
        while store.stats().recovering {
            thread::sleep(Duration::from_millis(20));
        }

        let before = bytes_written();
        let mut longest_put = Duration::ZERO;
        for number in objects..objects + 30 {
            let body = Body::Bytes(vec![number as u8; 100 << 10].into());
            let began = Instant::now();
            store.put(
                key(number),
                Entry { variant: VariantId::default(), meta: Arc::new(Nothing), body },
            );
            longest_put = longest_put.max(began.elapsed());
            // Spread over several rounds of upkeep, each of which measures the index.
            thread::sleep(Duration::from_millis(100));
        }
        store.close();
        let written = bytes_written() - before;
        println!("{gigabytes} GB: {} KiB written, longest put {longest_put:?}", written >> 10);
        assert!(written < 8 << 20, "30 misses wrote {written} bytes at {gigabytes} GB");
    }
}
