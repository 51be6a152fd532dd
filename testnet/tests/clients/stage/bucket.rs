//! The second host to which registries redirect: an object store that wants signed URLs.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use shoal_testnet::{Origin, Reply, Result, Seen};

use super::Folder;

const VALIDITY: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(crate) struct Bucket {
    pub(crate) server: Arc<Origin>,
    signed: Signed,
}

/// The targets that have been signed and not used, and when they expire.
type Signed = Arc<Mutex<HashMap<String, Instant>>>;

impl Bucket {
    pub(crate) async fn of(files: &Folder) -> Result<Self> {
        let signed = Signed::default();
        let state = (files.clone(), signed.clone());
        let server =
            Origin::with(&state, async |seen, (files, signed)| answer(&seen, &files, &signed));
        Ok(Self { server: server.await?.into(), signed })
    }

    /// A URL that is new each time. It works once, so that a test need not wait for it to expire.
    pub(crate) fn sign(&self, path: &str) -> String {
        let target = format!("{path}?Signature={:x}", rand::random::<u64>());
        self.signed.lock().insert(target.clone(), Instant::now() + VALIDITY);
        format!("{}{target}", self.server.url)
    }
}

fn answer(seen: &Seen, files: &Folder, signed: &Signed) -> Reply {
    let expiry = signed.lock().remove(&seen.path);
    if seen.header("authorization").is_some() {
        Reply::text("Only one auth mechanism allowed").status(400)
    } else if expiry.is_none_or(|expiry| expiry < Instant::now()) {
        Reply::text("Request has expired").status(403)
    } else {
        let path = seen.path.split('?').next().unwrap_or_default();
        files.serve(seen, path).header("content-type", "application/octet-stream")
    }
}
