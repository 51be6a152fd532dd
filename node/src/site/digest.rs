//! The digest that a path names.

use percent_encoding::percent_decode_str;
use ring::digest::{Algorithm, SHA256, SHA512};

use crate::message::url::path_of;

pub(crate) struct NamedDigest {
    pub(crate) algorithm: &'static Algorithm,
    /// In lower case.
    pub(crate) hex: String,
}

impl NamedDigest {
    /// The path must end in `sha256:HEX` or `sha256/HEX`, or their like for SHA-512, in any case.
    pub(crate) fn in_target(target: &str) -> Option<Self> {
        let path = percent_decode_str(path_of(target)).decode_utf8_lossy();
        let mut parts = path.rsplit([':', '/']);
        let hex = parts.next()?;
        let name = parts.next()?;
        let algorithm = match hex.len() {
            64 if name.eq_ignore_ascii_case("sha256") => &SHA256,
            128 if name.eq_ignore_ascii_case("sha512") => &SHA512,
            _ => return None,
        };
        Some(Self { algorithm, hex: hex.to_ascii_lowercase() })
    }
}
