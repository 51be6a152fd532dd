//! Today's build against released ones. `make test-compat` builds those, and says where they are.

mod directories;
mod mirrors;
mod mixed;
mod site;
mod tools;

use std::path::PathBuf;

use anyhow::{Context, Result};

/// A program of the latest release.
fn released(program: &str) -> Result<PathBuf> {
    program_in("RELEASED", program)
}

fn program_in(variable: &str, program: &str) -> Result<PathBuf> {
    let folder = std::env::var_os(variable).context("run this through `make test-compat`")?;
    Ok(PathBuf::from(folder).join(program))
}
