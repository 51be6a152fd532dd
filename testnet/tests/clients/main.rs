//! The presets, before real package clients and origins that behave as the public services do.
//!
//! A test that runs an outside client is ignored: `make test-clients` installs them and runs it.
//! Most tell one story through three nodes: a first install, a second that takes no package from
//! the origin, and a third with the origin stopped.

mod apt;
mod cargo;
mod conda;
mod digests;
mod dnf;
mod examples;
mod go;
mod huggingface;
mod links;
mod maven;
mod npm;
mod oci;
mod pip;
mod pypiserver;
mod redirects;
mod s3;
mod stage;
mod tokens;
mod verdaccio;
