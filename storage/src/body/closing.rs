//! Closing body files on a thread of their own.
//!
//! The last reader of a file often ends on a reactor thread, and `close` can block: it frees the
//! blocks of an evicted file, and waits for a network file system.

use std::{
    fs::File,
    ops::Deref,
    sync::{
        LazyLock,
        mpsc::{SyncSender, sync_channel},
    },
    thread,
};

const QUEUE: usize = 4096;

static CLOSER: LazyLock<SyncSender<File>> = LazyLock::new(|| {
    let (closer, files) = sync_channel(QUEUE);
    // Without the thread the queue is closed, and each file is closed where it is dropped.
    let _ = thread::Builder::new()
        .name("store-closer".into())
        .spawn(move || files.into_iter().for_each(drop));
    closer
});

#[derive(Debug)]
pub(super) struct OpenFile(Option<File>);

impl OpenFile {
    pub(super) fn new(file: File) -> Self {
        Self(Some(file))
    }
}

impl Deref for OpenFile {
    type Target = File;

    fn deref(&self) -> &File {
        self.0.as_ref().expect("the file is there until it is dropped")
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        if let Some(file) = self.0.take() {
            let _ = CLOSER.try_send(file);
        }
    }
}
