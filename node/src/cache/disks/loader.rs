//! Reading objects from the disk tier. Most come from the page cache, in less time than it takes
//! to wake a thread and be woken in return. So those that are wanted together share one.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use shoal_storage::{Key, Object};
use tokio::{sync::oneshot, time::timeout};

use super::Disk;
use crate::model::Record;

/// A batch that takes longer is waiting for the disk. Then each read gets a thread of its own.
const BATCH_TIMEOUT: Duration = Duration::from_millis(4);

type Loaded = Option<Arc<Object<Record>>>;

/// The keys that wait for the next batch.
#[derive(Default)]
pub(super) struct Loader(Mutex<Vec<(Key, oneshot::Sender<Loaded>)>>);

impl Disk {
    /// The object from memory or from the disk. What cannot be read is not there.
    pub(crate) async fn load(&'static self, key: Key) -> Loaded {
        let (done, loaded) = oneshot::channel();
        let is_first = {
            let mut waiting = self.loader.0.lock();
            waiting.push((key, done));
            waiting.len() == 1
        };
        if is_first {
            tokio::spawn(self.load_batch());
        }
        match loaded.await {
            Ok(object) => object,
            // The batch has run out of time before it came to this key.
            Err(_) => self.threads.read(move || self.store.load(&key)).await.ok()?,
        }
    }

    async fn load_batch(&'static self) {
        // Other requests that are ready just now get their turn first.
        tokio::task::yield_now().await;
        let (keys, waiters): (Vec<_>, Vec<_>) =
            std::mem::take(&mut *self.loader.0.lock()).into_iter().unzip();
        let deadline = Instant::now() + BATCH_TIMEOUT;
        let is_alone = keys.len() == 1;
        let batch = self.threads.read(move || {
            let in_time = keys.iter().take_while(|_| is_alone || Instant::now() < deadline);
            in_time.map(|key| self.store.load(key)).collect::<Vec<_>>()
        });
        let loaded = if is_alone {
            batch.await.ok()
        } else {
            timeout(BATCH_TIMEOUT, batch).await.ok().and_then(Result::ok)
        };
        for (waiter, object) in waiters.into_iter().zip(loaded.unwrap_or_default()) {
            let _ = waiter.send(object);
        }
    }
}
