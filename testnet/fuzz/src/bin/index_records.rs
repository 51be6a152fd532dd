//! The input is a key, a row or a record of the index.
#![no_main]

use shoal_fuzz as _;

libfuzzer_sys::fuzz_target!(|data: &[u8]| shoal_node::fuzzing::index_record(data));
