//! cargo's `config.json`, whose `auth-required` tells cargo whether to send its token.

use bytes::Bytes;
use serde_json::{Map, Value};

use crate::site::Site;

/// A larger file is something else.
const MAX_SIZE: usize = 64 << 10;

pub(super) struct CargoConfig {
    is_required: bool,
    /// `None` once the file has turned out too large.
    held: Option<Vec<u8>>,
}

impl CargoConfig {
    /// `None` if the logins that cargo sends are for the origin, whose word then stands.
    pub(super) fn new(site: &Site) -> Option<Self> {
        let is_required = site.access.as_ref().is_some_and(|access| access.readers.is_some());
        (is_required || site.has_credentials).then(|| Self { is_required, held: Some(Vec::new()) })
    }

    pub(super) fn feed(&mut self, input: Bytes, is_last: bool) -> Bytes {
        let Some(mut held) = self.held.take() else { return input };
        held.extend_from_slice(&input);
        if held.len() > MAX_SIZE {
            held.into()
        } else if is_last {
            self.edited(&held).unwrap_or(held).into()
        } else {
            self.held = Some(held);
            Bytes::new()
        }
    }

    fn edited(&self, json: &[u8]) -> Option<Vec<u8>> {
        let mut config: Map<String, Value> = serde_json::from_slice(json).ok()?;
        config.get("dl")?;
        config.insert("auth-required".to_owned(), self.is_required.into());
        serde_json::to_vec(&config).ok()
    }
}
