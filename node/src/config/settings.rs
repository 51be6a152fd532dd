//! The settings of a node as a whole.

use std::{
    collections::BTreeMap,
    num::{NonZeroU16, NonZeroU32},
    path::PathBuf,
};

use shoal_api::{Bandwidth, ByteSize, Span};
use shoal_policy::cache::SetCookie;

use super::{
    SiteConfig,
    declare::{List, table},
    values::{
        AccessFormat, Address, Eviction, LogFormat, LogLevel, Network, Preset, ReadYourWrites, Seed,
    },
};

table! {
    Config {
        /// Shorthand for one site, named `default`, that takes every request whatever its `Host`.
        origin: Option<String>,
        /// That site's preset: `apt`, `pypi`, `npm`, `cargo`, `oci` or `huggingface`.
        preset: Option<Preset>,
        /// The node's name, for people. The host name unless set.
        name: Option<String>,
        /// Where clients connect, with HTTP/1 or HTTP/2.
        listen: Address = "127.0.0.1:8080",
        /// Where peers connect, with QUIC over UDP.
        peer_listen: Address = "127.0.0.1:7946",
        /// The peer address that other nodes should use. Unless set, `peer_listen`; if that is a
        /// wildcard, this machine's address on the route to the seeds.
        advertise: Option<Address>,
        /// Where the admin API, the metrics and the dashboard are served.
        admin_listen: Address = "127.0.0.1:7947",
        /// The URL at which clients reach this node. Made from `listen` unless set.
        public_url: Option<String>,
        /// Peer addresses to join, as `HOST:PORT`. They may be down, or name this node.
        seeds: List<Seed>,
        /// The cluster secret. Unless set, one is made in the data directory.
        secret_file: Option<PathBuf>,
        /// The cache and the node's identity. Unless set, `shoal` in the user's cache directory.
        data_dir: Option<PathBuf>,
        /// The most that the data directory may hold.
        disk_size: ByteSize = "10GiB",
        /// The room that is left free on the data directory's volume, by evicting. Unless set, a
        /// twentieth of the volume, from 16 MiB to 1 GiB.
        min_free: Option<ByteSize>,
        /// The memory for cached objects, the local cache included.
        memory_size: ByteSize = "256MiB",
        /// Time to invalidate: how long a write's invalidation waits before peers are told.
        tti: Span = "5s",
        /// Takes the place of `tti` while a flash crowd is detected. A rule's own `tti` stays.
        flash_tti: Option<Span>,
        /// A failure domain. An object's two copies go to different zones.
        zone: Option<String>,
        /// The node's share of the keys, relative to the others. `disk_size` unless set.
        weight: Option<ByteSize>,
        /// Threads that serve requests. One per core unless set.
        threads: Option<NonZeroU16>,
    }
    with {
        cache: Cache,
        cluster: Cluster,
        invalidation: Invalidation,
        offload: Offload,
        http: Http,
        limits: Limits,
        tls: Tls,
        log: Log,
        sites: BTreeMap<String, SiteConfig>,
    }
}

table! {
    Cache {
        /// A response with `Set-Cookie` is not stored (`bypass`), stored without it (`strip`), or
        /// stored with it, so that everybody gets that cookie (`store`).
        set_cookie: SetCookie = "bypass",
        /// What leaves a full disk first: `s3fifo`, `lru` or `gdsf`.
        eviction: Eviction = "s3fifo",
        /// The longest lifetime that is guessed from `Last-Modified`.
        max_heuristic: Span = "1day",
        /// How long past its lifetime a response may stand in for an origin that gives no answer,
        /// unless the response forbids that.
        stale_if_unreachable: Span = "1h",
        /// Larger bodies stream through unstored. Nine tenths of the disk unless set.
        max_object_size: Option<ByteSize>,
    }
}

table! {
    Cluster {
        /// Keep small objects that other nodes own in memory here, if they are asked for often.
        /// Takes an eighth of `memory_size`.
        local_cache: bool = true,
        /// The least time between two offers of one object to its secondary.
        copy_interval: Span = "10m",
        /// The rate at which this node sends copies to secondaries.
        copy_bandwidth: Bandwidth = "400Mbit",
        /// The rate at which a draining node hands its objects over.
        drain_bandwidth: Bandwidth = "800Mbit",
        /// A second secret that peers and admin tokens may prove, while the secret is rotated.
        also_accept_secret_file: Option<PathBuf>,
    }
}

table! {
    Invalidation {
        /// Who reads a write at once: every client of the node that took it (`node`), or the
        /// writer through any node, by a cookie (`client`).
        read_your_writes: ReadYourWrites = "node",
        /// So many writes to one URL or tag end its TTI early.
        max_writes: Option<NonZeroU32>,
        /// Addresses or ranges that may send `PURGE` without the admin token.
        purge_from: List<Network>,
        /// How many marks are kept for nodes that are away.
        log_marks: NonZeroU32 = 200000,
        /// How long marks are kept for nodes that are away.
        log_age: Span = "7days",
    }
}

table! {
    Offload {
        /// Redirect the client to the node that has a larger response, and do not relay it.
        redirect_above: Option<ByteSize>,
        /// `User-Agent` patterns, such as `OldTool/*`, of clients that are never redirected.
        no_redirect_agents: List<String>,
        /// Addresses or ranges of clients that are never redirected.
        no_redirect_from: List<Network>,
        /// What one node can send. An object that needs more is spread over several.
        node_bandwidth: Option<Bandwidth>,
        /// The requests a second that the cluster is sized for. Turns on the early warning.
        cluster_rate: Option<NonZeroU32>,
        /// The percentage of `cluster_rate` below which a crowd begins to end.
        low_watermark: u8 = 70,
        /// How long the rate must stay below that.
        calm_time: Span = "60s",
        /// A URL that is sent each change of the early warning's state.
        webhook: Option<String>,
    }
}

table! {
    Http {
        /// Addresses or ranges of the proxies whose `X-Forwarded-*` fields are believed.
        trusted_proxies: List<Network>,
        /// After SIGTERM, how long requests in flight may take to finish.
        shutdown_timeout: Span = "60s",
    }
}

table! {
    Limits {
        /// The size of a request's header section. Beyond it, 431.
        header_size: ByteSize = "64KiB",
        /// The number of header fields in a request. Beyond it, 431.
        header_count: NonZeroU16 = 100,
        /// The length of a request's target. Beyond it, 414.
        url_length: ByteSize = "16KiB",
        /// Open client connections. Beyond it, 503. Lowered to fit the file descriptor limit.
        connections: NonZeroU32 = 50000,
        /// Requests that wait for the disk, a peer or an origin. Beyond it, 503; hits go on.
        waiting_requests: NonZeroU32 = 10000,
        /// The time for a TLS handshake, and from a request's first byte to the end of its
        /// headers. Beyond it, 408.
        header_timeout: Span = "15s",
        /// The longest pause within a request's body. Beyond it, 408.
        body_timeout: Span = "60s",
        /// How long a connection may be idle, or its client read nothing. Then it is closed.
        idle_timeout: Span = "120s",
        /// How long a WebSocket or an event stream may be silent. Then it is closed.
        stream_timeout: Span = "1h",
    }
}

table! {
    Tls {
        /// Where clients connect with TLS.
        listen: Option<Address>,
    }
    with {
        certificates: Vec<Certificate>,
    }
}

table! {
    Certificate {
        /// A PEM chain, leaf first. It is chosen by the names in it; the first is the fallback.
        cert_file: PathBuf,
        /// Its PEM private key.
        key_file: PathBuf,
    }
}

table! {
    Log {
        /// `error`, `warn`, `info` or `debug`.
        level: LogLevel = "info",
        /// `text` or `json`. The log goes to standard error.
        format: LogFormat = "text",
        /// Where each request is logged; `-` is standard output. Reopened on a reload.
        access_file: Option<PathBuf>,
        /// `combined` or `json`.
        access_format: AccessFormat = "combined",
    }
}
