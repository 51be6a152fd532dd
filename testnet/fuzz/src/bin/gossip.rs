//! The input is what arrives on the gossip channel.
#![no_main]

use shoal_fuzz as _;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    shoal_membership::fuzzing::codec(data);
    shoal_membership::fuzzing::conversation(data);
});
