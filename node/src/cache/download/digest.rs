//! Checking a body against the digest in its URL.

use percent_encoding::percent_decode_str;
use ring::digest::{Context, SHA256, SHA512};

use crate::{
    cache::{Ask, Record},
    site::path_of,
};

pub(crate) struct Digest {
    running: Box<Context>,
    expected: String,
}

impl Digest {
    pub(super) fn expected(ask: &Ask, record: &Record) -> Option<Self> {
        Self::named_by(ask).filter(|_| record.status == http::StatusCode::OK)
    }

    /// The path must end in `sha256:HEX` or `sha256/HEX`, or their like for SHA-512, in any case.
    pub(crate) fn named_by(ask: &Ask) -> Option<Self> {
        let path = Some(path_of(&ask.target)).filter(|_| ask.terms.verify_digest)?;
        let path = percent_decode_str(path).decode_utf8_lossy().to_ascii_lowercase();
        let mut parts = path.rsplit([':', '/']);
        let (expected, algorithm) = match (parts.next()?, parts.next()?) {
            (hex, "sha256") if hex.len() == 64 => (hex, &SHA256),
            (hex, "sha512") if hex.len() == 128 => (hex, &SHA512),
            _ => return None,
        };
        Some(Self { running: Box::new(Context::new(algorithm)), expected: expected.to_owned() })
    }

    pub(super) fn update(&mut self, bytes: &[u8]) {
        self.running.update(bytes);
    }

    pub(super) fn matches(self) -> bool {
        let actual = self.running.finish();
        actual.as_ref().iter().map(|byte| format!("{byte:02x}")).collect::<String>()
            == self.expected
    }
}
