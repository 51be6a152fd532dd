//! Tests that need more than a developer's machine may allow.

use std::fmt::Display;

use anyhow::{Result, ensure};

/// Lets a test end early for want of a privilege. In CI that is a failure, or it would never run.
pub fn skip(reason: impl Display) -> Result<()> {
    let is_ci = std::env::var_os("CI").is_some_and(|value| !value.is_empty() && value != "false");
    ensure!(!is_ci, "CI may skip nothing, but {reason:#}");
    eprintln!("skipped: {reason:#}");
    Ok(())
}

/// The value of a `Result`. On an error, the test is left through [`skip`].
#[macro_export]
macro_rules! or_skip {
    ($result:expr) => {
        match $result {
            Ok(value) => value,
            Err(reason) => return $crate::skip(reason),
        }
    };
}
