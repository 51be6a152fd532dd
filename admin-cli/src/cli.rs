//! The command line.

use std::{
    num::{NonZeroU16, NonZeroUsize},
    path::PathBuf,
};

use clap::{ArgGroup, Args, Parser, Subcommand};
use shoal_api::{Bandwidth, DEFAULT_ADMIN};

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
    /// Have more nodes, or named nodes, serve a URL or a prefix; alone, list the pins
    Pin(Pin),
    /// Lift a pin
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
    /// Check every stored byte against its hash, and drop what is damaged
    Verify {
        /// Only this node
        name: Option<String>,
    },
    /// Join a running node that has the cluster's secret
    Add {
        /// Its peer address, as HOST:PORT
        peer_addr: String,
    },
    /// Take a node out of placement and hand its objects over; returns when it is safe to stop
    Drain {
        name: String,
        /// Even if no other node could take its objects
        #[arg(long)]
        force: bool,
        /// Such as 100Mbit [default: the node's cluster.drain_bandwidth]
        #[arg(long, value_name = "RATE")]
        bandwidth: Option<Bandwidth>,
    },
    /// Put a draining or drained node back into placement
    Undrain { name: String },
    /// Forget a node that is down for good
    Remove { name: String },
    /// Have the nodes read their configuration, certificates and secrets again
    Reload {
        /// Only this node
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
    /// Only objects whose URL or path starts like this
    #[arg(value_name = "PREFIX", conflicts_with = "prefix")]
    pub(crate) path: Option<String>,
    /// The same, as for purge
    #[arg(long)]
    pub(crate) prefix: Option<String>,
    /// Only objects with this tag
    #[arg(long)]
    pub(crate) tag: Option<String>,
    /// Only this site
    #[arg(long, value_name = "NAME")]
    pub(crate) site: Option<String>,
    /// The size of a page
    #[arg(long, value_name = "N", default_value = "100")]
    pub(crate) limit: NonZeroUsize,
    /// Go on where an earlier page ended
    #[arg(long, value_name = "CURSOR")]
    pub(crate) after: Option<String>,
    /// Every page
    #[arg(long, conflicts_with = "limit")]
    pub(crate) all: bool,
}

#[derive(Debug, Args)]
pub(crate) struct Prefetch {
    /// A file with a URL or a path on each line, - for standard input, or a whole URL
    #[arg(value_name = "LIST", required = true)]
    pub(crate) sources: Vec<String>,
    /// The site that bare paths belong to
    #[arg(long, value_name = "NAME")]
    pub(crate) site: Option<String>,
    /// A request field, such as 'Accept-Encoding: gzip', which chooses the variant; repeatable
    #[arg(long, short = 'H', value_name = "FIELD")]
    pub(crate) header: Vec<String>,
    /// Fetches at a time
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u8).range(1..=128))]
    pub(crate) parallel: u8,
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

#[derive(Debug, Args)]
#[command(group(ArgGroup::new("spread").args(["copies", "nodes"]).requires("pinned")))]
#[command(mut_group("pinned", |group| group.requires("spread")))]
pub(crate) struct Pin {
    #[command(flatten)]
    pub(crate) what: Pinned,
    /// The number of nodes that serve it
    #[arg(long, value_name = "N", visible_alias = "count")]
    pub(crate) copies: Option<NonZeroU16>,
    /// The nodes that serve it; repeatable or comma-separated
    #[arg(long, value_name = "NAMES", value_delimiter = ',', visible_alias = "node")]
    pub(crate) nodes: Vec<String>,
}

#[derive(Debug, Args)]
#[command(group(ArgGroup::new("pinned").args(["url", "prefix"])))]
pub(crate) struct Pinned {
    /// A URL, or a bare path if there is one site
    pub(crate) url: Option<String>,
    /// Everything whose URL or path starts like this
    #[arg(long)]
    pub(crate) prefix: Option<String>,
    /// The site that a bare path belongs to
    #[arg(long, value_name = "NAME")]
    pub(crate) site: Option<String>,
}
