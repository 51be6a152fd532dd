//! The order of eviction, kept across a clean stop in the file `recency`.
//!
//! It has one record for each object, the next victim first: 32 bytes of key, the uses as 4 bytes
//! little-endian, and a byte each for the policy's credit and for whether probation is over. It is
//! only advice: unknown keys are passed over, and without the file the order is that of the keys.

use std::{
    fs::{self, File},
    io::{self, BufReader, BufWriter, Read, Write},
};

use tracing::warn;

use crate::{Key, disk::Disk, evict::Standing};

const FILE: &str = "recency";

/// For a store that takes no more writes. Blocks.
pub(crate) fn save(disk: &Disk) {
    let path = disk.root.join(FILE);
    let write = || -> io::Result<()> {
        disk.index.anchor.check()?;
        let mut file = BufWriter::new(File::create(&path)?);
        for (key, standing) in disk.evictor.lock().in_order() {
            file.write_all(&key.0)?;
            file.write_all(&standing.uses.to_le_bytes())?;
            file.write_all(&[standing.credit, standing.is_settled.into()])?;
        }
        file.flush()
    };
    if let Err(error) = write() {
        warn!(%error, "cannot save which objects were used last");
        // A part of it would rank the first victims above all the objects that it lacks.
        let _ = fs::remove_file(&path);
    }
}

/// Reorders the evictor, which knows all objects by now. Blocks.
pub(crate) fn restore(disk: &Disk) {
    let path = disk.root.join(FILE);
    let Ok(mut file) = File::open(&path).map(BufReader::new) else { return };
    let mut key = Key([0; 32]);
    let mut rest = [0; 6];
    while file.read_exact(&mut key.0).and_then(|()| file.read_exact(&mut rest)).is_ok() {
        let [uses @ .., credit, is_settled] = rest;
        let standing =
            Standing { uses: u32::from_le_bytes(uses), credit, is_settled: is_settled != 0 };
        disk.evictor.lock().reinstate(&key, standing);
    }
    // After a crash it would rank all that was stored since below all that it lists.
    let _ = fs::remove_file(&path);
}
