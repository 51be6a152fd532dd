//! What the stories are played on: a client's machine, a registry's files, and its second host.

mod bucket;
mod folder;
mod machine;

pub(crate) use bucket::Bucket;
pub(crate) use folder::{Folder, sha256};
pub(crate) use machine::{Machine, python};
