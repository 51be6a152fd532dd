//! The input is all that a client sends on one HTTP/1 connection.
#![no_main]

use shoal_fuzz as _;

libfuzzer_sys::fuzz_target!(|data: &[u8]| shoal_node::fuzzing::client_bytes(data));
