//! What the targets share.

use std::alloc::System;

use cap::Cap;
use http::{HeaderMap, HeaderName, HeaderValue};

/// No input may claim much more than a decoder's limit of 8 MiB. libFuzzer's own check of
/// allocations needs a sanitizer.
#[global_allocator]
static HEAP: Cap<System> = Cap::new(System, 16 << 20);

/// Adds each line of `text` that is a valid value as a field.
pub fn append_lines(headers: &mut HeaderMap, name: &HeaderName, text: &[u8]) {
    for value in text.split(|&byte| byte == b'\n').flat_map(HeaderValue::from_bytes) {
        headers.append(name, value);
    }
}
