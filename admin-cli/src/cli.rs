//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use shoal_api::DEFAULT_ADMIN;

/// Inspects and operates a Shoal cluster. Any node's admin address serves for all of it.
///
/// Exits with 0 on success, 1 on failure and 2 on bad usage.
#[derive(Debug, Parser)]
#[command(name = "shoalctl", version)]
pub(crate) struct Cli {
    /// A node's admin address
    #[arg(long, global = true, value_name = "ADDR", env = "SHOAL_ADMIN", default_value = DEFAULT_ADMIN)]
    pub(crate) admin: String,
    /// The cluster secret [default: the one in the default data directory, or /etc/shoal/secret]
    #[arg(long, global = true, value_name = "PATH", env = "SHOAL_SECRET_FILE")]
    pub(crate) secret_file: Option<PathBuf>,
    /// Print one JSON value; progress goes to standard error
    #[arg(long, global = true)]
    pub(crate) json: bool,
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    /// List the nodes and their states
    Members,
    /// Show each node's use, traffic, invalidation lag and warnings
    Status,
    /// Show which nodes own a URL, and which hold it
    Locate {
        /// A URL, or a bare path if there is one site
        url: String,
        /// The site that a bare path belongs to
        #[arg(long, value_name = "NAME")]
        site: Option<String>,
    },
    /// Invalidate a URL, a tag, a prefix or everything, on every node
    Purge(Purge),
    /// Print the admin token, which is derived from the secret
    Token,
    /// Print a new cluster secret
    Keygen,
}

#[derive(Debug, Args)]
pub(crate) struct Purge {
    #[command(flatten)]
    pub(crate) what: Selection,
    /// Only this site
    #[arg(long, value_name = "NAME")]
    pub(crate) site: Option<String>,
    /// Make the entries stale, and keep them for revalidation
    #[arg(long)]
    pub(crate) soft: bool,
    /// Tell the other nodes after the TTI, as for a write
    #[arg(long)]
    pub(crate) delayed: bool,
}

#[derive(Debug, Args)]
#[group(required = true, multiple = false)]
pub(crate) struct Selection {
    /// A URL, or a bare path if there is one site
    pub(crate) url: Option<String>,
    /// Everything with this tag
    #[arg(long)]
    pub(crate) tag: Option<String>,
    /// Everything whose URL or path starts like this
    #[arg(long)]
    pub(crate) prefix: Option<String>,
    /// Everything
    #[arg(long)]
    pub(crate) all: bool,
}
