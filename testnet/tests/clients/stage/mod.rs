//! What the stories are played on: a client's machine, a registry's files, and its second host.

mod bucket;
mod folder;
mod machine;
mod mirror;
mod upstream;

pub(crate) use bucket::Bucket;
pub(crate) use folder::{Folder, hex, sha256};
pub(crate) use machine::{Machine, installed, python};
pub(crate) use mirror::{Mirror, Story, TOKEN, USER};
pub(crate) use upstream::Upstream;
