//! An output file that replaces the old one only when it is whole.

use std::{
    fs::{File, Permissions},
    io::{self, BufWriter, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use tempfile::TempPath;

pub(crate) struct Draft {
    writer: BufWriter<Box<dyn Write>>,
    renaming: Option<(TempPath, PathBuf)>,
}

impl Draft {
    /// Without a path, or with `-`, it is standard output.
    pub(crate) fn create(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path.filter(|path| path.as_os_str() != "-") else {
            return Ok(Self { writer: BufWriter::new(Box::new(io::stdout())), renaming: None });
        };
        let unwritable = || format!("cannot write {}", path.display());
        // A device, a pipe or a link must be written through, not replaced.
        if path.symlink_metadata().is_ok_and(|metadata| !metadata.is_file()) {
            return Ok(Self {
                writer: BufWriter::new(Box::new(File::create(path).with_context(unwritable)?)),
                renaming: None,
            });
        }
        let folder = path.parent().unwrap_or(Path::new("."));
        let file =
            tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder);
        let (file, draft) = file.with_context(unwritable)?.into_parts();
        Ok(Self {
            writer: BufWriter::new(Box::new(file)),
            renaming: Some((draft, path.to_owned())),
        })
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        self.writer.flush()?;
        Ok(self.renaming.map_or(Ok(()), |(draft, path)| draft.persist(path))?)
    }
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}
