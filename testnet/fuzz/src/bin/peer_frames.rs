//! The input is one byte for the kind of message, and then its frame.
#![no_main]

use shoal_fuzz as _;

libfuzzer_sys::fuzz_target!(|data: &[u8]| shoal_node::fuzzing::peer_frame(data));
