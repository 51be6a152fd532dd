//! The command line.

use std::{
    num::{NonZeroU16, NonZeroUsize},
    path::PathBuf,
};

use clap::{ArgGroup, Args, Parser, Subcommand};
use shoal_api::{Bandwidth, DEFAULT_ADMIN};

/// Inspects and operates a Shoal cluster. Any one node answers for the whole cluster.
///
/// Exits with 0 on success, 1 on failure and 2 on bad usage.
#[derive(Debug, Parser)]
#[command(name = "shoalctl", version)]
pub(crate) struct Cli {
    /// The admin address of any node
    #[arg(long, global = true, value_name = "ADDR", env = "SHOAL_ADMIN", default_value = DEFAULT_ADMIN)]
    pub(crate) admin: String,
    /// The file with the cluster secret [default: the one in the default data directory, or
    /// /etc/shoal/secret]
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
    /// Show each node's disk and memory use, traffic, invalidation lag and warnings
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
    /// Spread a URL or a prefix over more nodes, or place it on named nodes; with no arguments,
    /// list the pins
    Pin(Pin),
    /// Remove a pin
    #[command(mut_group("pinned", |group| group.required(true)))]
    Unpin(Pinned),
    /// Show traffic, hottest objects and recent purges, live
    Top {
        /// Print one screen and exit
        #[arg(long)]
        once: bool,
    },
    /// List stored objects
    Ls(Ls),
    /// Fetch a list of URLs onto the nodes that own them
    Prefetch(Prefetch),
    /// Check every stored byte against its hash, and drop damaged objects
    Verify {
        /// Check only this node
        name: Option<String>,
    },
    /// Add a running node to the cluster; it must have the cluster's secret
    Add {
        /// The node's peer address, as HOST:PORT
        peer_addr: String,
    },
    /// Move a node's objects to the other nodes, and return when it is safe to stop
    Drain {
        /// The node's name or id
        name: String,
        /// Drain even if no other node can take the objects, or they must be revalidated
        #[arg(long)]
        force: bool,
        /// The rate of the hand-over, such as 100Mbit [default: the node's cluster.drain_bandwidth]
        #[arg(long, value_name = "RATE")]
        bandwidth: Option<Bandwidth>,
    },
    /// Let a draining or drained node own keys again
    Undrain {
        /// The node's name or id
        name: String,
    },
    /// Remove a stopped or dead node from the list of members
    Remove {
        /// The node's name or id
        name: String,
    },
    /// Reload the nodes' configuration, certificates and secrets
    Reload {
        /// Reload only this node
        name: Option<String>,
    },
    /// Print the admin token, which is derived from the secret
    Token,
    /// Print a new cluster secret
    Keygen,
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a directory
    #[command(hide = true)]
    Manual { dir: PathBuf },
}

#[derive(Debug, Args)]
pub(crate) struct Ls {
    /// List only objects whose URL or path starts with this
    #[arg(value_name = "PREFIX", conflicts_with = "prefix")]
    pub(crate) path: Option<String>,
    /// The same as PREFIX, spelt as for purge
    #[arg(long)]
    pub(crate) prefix: Option<String>,
    /// List only objects with this tag
    #[arg(long)]
    pub(crate) tag: Option<String>,
    /// List only this site
    #[arg(long, value_name = "NAME")]
    pub(crate) site: Option<String>,
    /// The number of objects on a page
    #[arg(long, value_name = "N", default_value = "100")]
    pub(crate) limit: NonZeroUsize,
    /// Continue from the cursor that an earlier page ended with
    #[arg(long, value_name = "CURSOR")]
    pub(crate) after: Option<String>,
    /// List all pages
    #[arg(long, conflicts_with = "limit")]
    pub(crate) all: bool,
}

#[derive(Debug, Args)]
pub(crate) struct Prefetch {
    /// A file with a URL or a path on each line, or - for standard input, or one whole URL
    #[arg(value_name = "LIST", required = true)]
    pub(crate) sources: Vec<String>,
    /// The site that bare paths belong to
    #[arg(long, value_name = "NAME")]
    pub(crate) site: Option<String>,
    /// Send this request field, such as 'Accept-Encoding: gzip', to choose a variant; repeatable
    #[arg(long, short = 'H', value_name = "FIELD")]
    pub(crate) header: Vec<String>,
    /// The number of fetches that run at a time
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u8).range(1..=128))]
    pub(crate) parallel: u8,
}

#[derive(Debug, Args)]
pub(crate) struct Purge {
    #[command(flatten)]
    pub(crate) what: Selection,
    /// Purge only this site
    #[arg(long, value_name = "NAME")]
    pub(crate) site: Option<String>,
    /// Make the objects stale instead of removing them, so that a 304 can renew them
    #[arg(long)]
    pub(crate) soft: bool,
    /// Tell the other nodes only after the time to invalidate, as for a write
    #[arg(long)]
    pub(crate) delayed: bool,
}

#[derive(Debug, Args)]
#[group(required = true, multiple = false)]
pub(crate) struct Selection {
    /// A URL, or a bare path if there is one site
    pub(crate) url: Option<String>,
    /// Purge every object with this tag
    #[arg(long)]
    pub(crate) tag: Option<String>,
    /// Purge every object whose URL or path starts with this
    #[arg(long)]
    pub(crate) prefix: Option<String>,
    /// Purge every object
    #[arg(long)]
    pub(crate) all: bool,
}

#[derive(Debug, Args)]
#[command(group(ArgGroup::new("spread").args(["copies", "nodes"]).requires("pinned")))]
#[command(mut_group("pinned", |group| group.requires("spread")))]
pub(crate) struct Pin {
    #[command(flatten)]
    pub(crate) what: Pinned,
    /// The number of nodes that should serve it
    #[arg(long, value_name = "N", visible_alias = "count")]
    pub(crate) copies: Option<NonZeroU16>,
    /// The names of the nodes that should serve it; repeatable or comma-separated
    #[arg(long, value_name = "NAMES", value_delimiter = ',', visible_alias = "node")]
    pub(crate) nodes: Vec<String>,
}

#[derive(Debug, Args)]
#[command(group(ArgGroup::new("pinned").args(["url", "prefix"])))]
pub(crate) struct Pinned {
    /// A URL, or a bare path if there is one site
    pub(crate) url: Option<String>,
    /// Every object whose URL or path starts with this
    #[arg(long)]
    pub(crate) prefix: Option<String>,
    /// The site that a bare path belongs to
    #[arg(long, value_name = "NAME")]
    pub(crate) site: Option<String>,
}
