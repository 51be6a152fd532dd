//! The command line.

use std::path::PathBuf;

use clap::Parser;

/// A node of Shoal, the distributed HTTP cache.
///
/// `shoald --origin URL` alone is a one-node cache. Nodes that share a secret and name each other
/// as seeds form a cluster. Flags override the environment (SHOAL_*), which overrides the file.
#[derive(Clone, Debug, Default, Parser)]
#[command(name = "shoald", version)]
pub struct Flags {
    /// Read the settings from this TOML file
    #[arg(long, value_name = "FILE", env = "SHOAL_CONFIG")]
    pub(super) config: Option<PathBuf>,
    /// Set any key of the config file, by its dotted path; repeatable
    #[arg(long, value_name = "KEY=VALUE")]
    pub(super) set: Vec<String>,
    /// Cache this origin, as one site named "default" that takes every request
    #[arg(long, value_name = "URL")]
    origin: Option<String>,
    /// Apply the rules for a registry to that site: apt, pypi, npm, cargo, oci, huggingface, maven,
    /// go, rpm or conda
    #[arg(long, value_name = "NAME")]
    preset: Option<String>,
    /// The node's name in shoalctl and in Cache-Status [default: the host name]
    #[arg(long)]
    name: Option<String>,
    /// The address for HTTP clients [default: 127.0.0.1:8080]
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,
    /// The UDP address for peers [default: 127.0.0.1:7946]
    #[arg(long, value_name = "ADDR")]
    peer_listen: Option<String>,
    /// The peer address that other nodes should connect to
    #[arg(long, value_name = "ADDR")]
    advertise: Option<String>,
    /// The address of the admin API, metrics and dashboard [default: 127.0.0.1:7947]
    #[arg(long, value_name = "ADDR")]
    admin_listen: Option<String>,
    /// Join the cluster through this peer; repeatable or comma-separated
    #[arg(long, value_name = "HOST:PORT")]
    seed: Vec<String>,
    /// The file with the cluster secret [default: one made in the data directory]
    #[arg(long, value_name = "PATH")]
    secret_file: Option<String>,
    /// The directory for the cache [default: shoal in the user's cache directory]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<String>,
    /// The maximum size of the data directory [default: 10GiB]
    #[arg(long, value_name = "SIZE")]
    disk_size: Option<String>,
    /// The maximum memory for cached objects [default: 256MiB]
    #[arg(long, value_name = "SIZE")]
    memory_size: Option<String>,
    /// Time to invalidate: how long to wait after a write before telling peers [default: 5s]
    #[arg(long, value_name = "DURATION")]
    tti: Option<String>,
    /// The node's failure domain; an object's two copies go to different zones
    #[arg(long)]
    zone: Option<String>,
    /// The node's share of the keys [default: the disk size]
    #[arg(long)]
    weight: Option<String>,
    /// The number of threads that serve requests [default: one per core]
    #[arg(long, value_name = "N")]
    threads: Option<String>,
    /// Validate the configuration and exit
    #[arg(long)]
    pub check: bool,
    /// Print a reference page, the manual page or shell completions, and exit
    #[arg(long, value_name = "DOCUMENT")]
    pub print: Option<Document>,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub enum Document {
    Settings,
    Metrics,
    Manual,
    Bash,
    Zsh,
    Fish,
}

impl Flags {
    /// The flags that were given: each one's name, the key that it sets, and its value.
    pub(super) fn given(&self) -> impl Iterator<Item = (String, &'static str, String)> {
        let seeds = (!self.seed.is_empty()).then(|| self.seed.join(","));
        let flags = [
            ("origin", self.origin.clone()),
            ("preset", self.preset.clone()),
            ("name", self.name.clone()),
            ("listen", self.listen.clone()),
            ("peer_listen", self.peer_listen.clone()),
            ("advertise", self.advertise.clone()),
            ("admin_listen", self.admin_listen.clone()),
            ("seeds", seeds),
            ("secret_file", self.secret_file.clone()),
            ("data_dir", self.data_dir.clone()),
            ("disk_size", self.disk_size.clone()),
            ("memory_size", self.memory_size.clone()),
            ("tti", self.tti.clone()),
            ("zone", self.zone.clone()),
            ("weight", self.weight.clone()),
            ("threads", self.threads.clone()),
        ];
        flags.into_iter().filter_map(|(key, value)| {
            let flag = format!("--{}", key.replace('_', "-").replace("seeds", "seed"));
            Some((flag, key, value?))
        })
    }
}
