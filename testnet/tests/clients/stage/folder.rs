//! Temporary files, and the answers that a web server would give for them.

use std::{fs, process::Command, sync::Arc};

use anyhow::Context;
use percent_encoding::percent_decode_str;
use ring::digest::{SHA256, digest};
use shoal_testnet::{Reply, Result, Seen};
use tempfile::TempDir;

/// Its clones share the files. A name may start with a slash, as a URL's path does.
#[derive(Clone)]
pub(crate) struct Folder(Arc<TempDir>);

impl Folder {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self(tempfile::Builder::new().prefix("shoal-").tempdir()?.into()))
    }

    pub(crate) fn path(&self, name: &str) -> String {
        format!("{}/{}", self.0.path().display(), name.trim_start_matches('/'))
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> Result<()> {
        fs::create_dir_all(self.path(name.rsplit_once('/').unwrap_or_default().0))?;
        Ok(fs::write(self.path(name), content)?)
    }

    pub(crate) fn read(&self, name: &str) -> Result<Vec<u8>> {
        fs::read(self.path(name)).with_context(|| format!("there is no {name}"))
    }

    pub(crate) fn gzipped(&self, name: &str) -> Result<Vec<u8>> {
        Ok(Command::new("gzip").args(["-cn", &self.path(name)]).output()?.stdout)
    }

    /// The file, a 304 or a 404.
    pub(crate) fn serve(&self, request: &Seen, name: &str) -> Reply {
        match self.read(&percent_decode_str(name).decode_utf8_lossy()) {
            Ok(content) => validated(request, content),
            Err(_) => Reply::text("not found").status(404),
        }
    }

    /// Like [`Self::serve`], but with gzip for those who accept it.
    pub(crate) fn serve_compressed(&self, request: &Seen, name: &str) -> Reply {
        let accepts = request.header("accept-encoding").is_some_and(|list| list.contains("gzip"));
        let reply = match self.gzipped(name) {
            Ok(content) if accepts && !content.is_empty() => {
                validated(request, content).header("content-encoding", "gzip")
            }
            _ => self.serve(request, name),
        };
        reply.header("vary", "Accept-Encoding")
    }
}

fn validated(request: &Seen, content: Vec<u8>) -> Reply {
    let etag = format!("\"{}\"", &sha256(&content)[..32]);
    let is_known = request.header("if-none-match") == Some(&etag);
    if is_known { Reply::text("").status(304) } else { Reply::bytes(content) }.header("etag", etag)
}

pub(crate) fn sha256(content: impl AsRef<[u8]>) -> String {
    hex(digest(&SHA256, content.as_ref()))
}

pub(crate) fn hex(bytes: impl AsRef<[u8]>) -> String {
    bytes.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}
