//! The settings of a node as a whole.

use std::{
    collections::BTreeMap,
    num::{NonZeroU16, NonZeroU32},
    path::PathBuf,
};

use shoal_api::{Bandwidth, ByteSize, Span};
use shoal_policy::cache::SetCookie;

use super::{
    declare::{List, table},
    site::SiteConfig,
    values::{
        AccessFormat, Address, Budget, BulkPath, Eviction, LogFormat, LogLevel, Network, Preset,
        ReadYourWrites, Seed,
    },
};

table! {
    Config {
        /// The origin's URL. This is shorthand for one site, named `default`, that takes every
        /// request whatever its `Host`.
        origin: Option<String>,
        /// The preset of the site that `origin` makes: `apt`, `pypi`, `npm`, `cargo`, `oci`,
        /// `huggingface`, `maven`, `go`, `rpm` or `conda`.
        preset: Option<Preset>,
        /// The node's name in `shoalctl` and in `Cache-Status`. Defaults to the host name.
        name: Option<String>,
        /// The address on which the node accepts clients, over HTTP/1 or HTTP/2.
        listen: Address = "127.0.0.1:8080",
        /// The UDP address on which the node accepts its peers, over QUIC.
        peer_listen: Address = "127.0.0.1:7946",
        /// The peer address that other nodes should connect to. Defaults to `peer_listen`. If that
        /// is a wildcard, defaults to this machine's address on the route to the seeds.
        advertise: Option<Address>,
        /// The address of the admin API, the metrics and the dashboard.
        admin_listen: Address = "127.0.0.1:7947",
        /// The URL at which clients reach this node, for redirects and `/proxy.pac`. Defaults to
        /// one made from `listen`.
        public_url: Option<String>,
        /// The peer addresses through which the node joins its cluster, as `HOST:PORT`. A seed may
        /// be down, and may be this node itself.
        seeds: List<Seed>,
        /// The file that holds the cluster secret. By default the node makes a secret in its data
        /// directory.
        secret_file: Option<PathBuf>,
        /// The directory for the cache and the node's identity. Defaults to `shoal` in the user's
        /// cache directory.
        data_dir: Option<PathBuf>,
        /// The maximum size of the data directory.
        disk_size: ByteSize = "10GiB",
        /// The node evicts objects to keep this much space free on the data directory's volume.
        /// Defaults to 5% of the volume, within 16 MiB to 1 GiB.
        min_free: Option<ByteSize>,
        /// The maximum memory for cached objects, including the local cache.
        memory_size: ByteSize = "256MiB",
        /// The time to invalidate: how long the node waits after a write before it tells its peers.
        tti: Span = "5s",
        /// Replaces `tti` while a flash crowd is detected, except where a rule sets its own `tti`.
        flash_tti: Option<Span>,
        /// The node's failure domain, such as a rack. An object's two copies go to different zones.
        zone: Option<String>,
        /// The node's share of the keys, relative to the other nodes' weights. Defaults to
        /// `disk_size`.
        weight: Option<ByteSize>,
        /// The number of threads that serve requests. Defaults to one per core.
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
        /// What to do with a response that has `Set-Cookie`: do not store it (`bypass`), store it
        /// without the cookie (`strip`), or store it and give every client that cookie (`store`).
        set_cookie: SetCookie = "bypass",
        /// The eviction policy for a full disk: `s3fifo`, `lru` or `gdsf`.
        eviction: Eviction = "s3fifo",
        /// The longest lifetime that Shoal estimates from `Last-Modified`, for a response that
        /// states none.
        max_heuristic: Span = "1day",
        /// If the origin does not answer, serve a stale response for up to this long past its
        /// lifetime, unless the response forbids that.
        stale_if_unreachable: Span = "1h",
        /// A larger body is passed to the client and is not stored. Defaults to 90% of the disk.
        max_object_size: Option<ByteSize>,
        /// The maximum memory, beyond `memory_size`, for indexes that have been rewritten or
        /// compressed. One that takes more than half of it is made again for each request.
        filtered_size: ByteSize = "32MiB",
    }
}

table! {
    Cluster {
        /// Keep memory copies of small objects that other nodes own, if this node's clients ask for
        /// them often. This takes an eighth of `memory_size`.
        local_cache: bool = true,
        /// The extra origin bytes that second copies may cost when the disks are full, as a
        /// percentage of what one copy would cost. At `0%` copies take only free room, and with
        /// `unlimited` they rank like any object.
        copy_budget: Budget = "5%",
        /// The time after which a hit offers an object to its secondary again. It is also offered
        /// whenever its hits have doubled.
        copy_interval: Span = "10m",
        /// The maximum rate at which this node sends copies to secondaries.
        copy_bandwidth: Bandwidth = "400Mbit",
        /// The maximum rate at which this node hands its objects over in a drain.
        drain_bandwidth: Bandwidth = "800Mbit",
        /// How a cached body over 64 KiB travels to the node that has its client: `quic`, or `tcp`
        /// on the port of `peer_listen`. TCP takes far less CPU, but is not encrypted. It is used
        /// between nodes that both have this set.
        bulk: BulkPath = "quic",
        /// A second secret that the node accepts from peers and in admin tokens. Set it while you
        /// rotate the secret.
        also_accept_secret_file: Option<PathBuf>,
    }
}

table! {
    Invalidation {
        /// Who sees a write before its TTI has passed: every client of the node that took it
        /// (`node`), or the writer through any node, by means of a cookie (`client`).
        read_your_writes: ReadYourWrites = "node",
        /// Tell peers at once when a URL or tag has had this many writes within its TTI.
        max_writes: Option<NonZeroU32>,
        /// The addresses or ranges that may send `PURGE` without the admin token.
        purge_from: List<Network>,
        /// The number of invalidations that the node keeps for peers that are away.
        log_marks: NonZeroU32 = 200000,
        /// How long the node keeps an invalidation for peers that are away.
        log_age: Span = "7days",
    }
}

table! {
    Offload {
        /// For a response larger than this, redirect the client to the node that has it instead of
        /// relaying it.
        redirect_above: Option<ByteSize>,
        /// Never redirect clients whose `User-Agent` matches one of these patterns, such as
        /// `OldTool/*`.
        no_redirect_agents: List<String>,
        /// Never redirect clients from these addresses or ranges.
        no_redirect_from: List<Network>,
        /// The rate at which one node can send. An object whose demand exceeds it is spread over
        /// several nodes.
        node_bandwidth: Option<Bandwidth>,
        /// The requests per second that the cluster is sized for. Setting it turns on the early
        /// warning for flash crowds.
        cluster_rate: Option<NonZeroU32>,
        /// A flash crowd ends when the rate stays below this percentage of `cluster_rate`.
        low_watermark: u8 = 70,
        /// How long the rate must stay below `low_watermark` for a flash crowd to end.
        calm_time: Span = "60s",
        /// A URL to which Shoal posts each change of the early warning's state.
        webhook: Option<String>,
    }
}

table! {
    Http {
        /// The addresses or ranges of the proxies whose `X-Forwarded-*` fields Shoal trusts.
        trusted_proxies: List<Network>,
        /// How long the node waits after SIGTERM for the requests in flight to finish.
        shutdown_timeout: Span = "60s",
    }
}

table! {
    Limits {
        /// The maximum size of a request's header section. A larger one gets 431.
        header_size: ByteSize = "64KiB",
        /// The maximum number of header fields in a request. A request with more gets 431.
        header_count: NonZeroU16 = 100,
        /// The maximum length of a request's target. A longer one gets 414.
        url_length: ByteSize = "16KiB",
        /// The maximum number of open client connections. Further ones get 503. The node lowers
        /// this to fit its limit on open files.
        connections: NonZeroU32 = 50000,
        /// The maximum number of requests that wait for the disk, a peer or an origin. Further ones
        /// get 503, but hits in memory are still served.
        waiting_requests: NonZeroU32 = 10000,
        /// The maximum number of connections that one client has open at this node, and of its requests that
        /// wait for the disk, a peer or an origin. Further ones get 429.
        /// A client is an IPv4 address, or an IPv6 network of 64 bits.
        client_connections: Option<NonZeroU32>,
        /// The maximum number of requests a second from one client, all of which may come at once.
        /// Further ones get 429.
        client_rate: Option<NonZeroU32>,
        /// The maximum rate at which this node sends bodies to one client, over all its connections.
        client_bandwidth: Option<Bandwidth>,
        /// The largest size to which a compressed index may inflate. A larger one gets 502, and so does
        /// one that inflates beyond 8 MiB and to over 200 times its size.
        inflated_size: ByteSize = "256MiB",
        /// The time that a client has for its TLS handshake, and for a request's headers from their
        /// first byte. Late headers get 408.
        header_timeout: Span = "15s",
        /// The longest pause that a client may make within a request's body. A longer one gets 408.
        body_timeout: Span = "60s",
        /// Close a connection that has been idle, or whose client has read nothing, for this long.
        idle_timeout: Span = "120s",
        /// Close a WebSocket or an event stream that has been silent for this long.
        stream_timeout: Span = "1h",
    }
}

table! {
    Tls {
        /// The address on which the node accepts clients over TLS.
        listen: Option<Address>,
    }
    with {
        certificates: Vec<Certificate>,
    }
}

table! {
    Certificate {
        /// A PEM certificate chain, leaf first. The node picks the chain that has the name which
        /// the client asks for, or else the first.
        cert_file: PathBuf,
        /// The PEM private key of that certificate.
        key_file: PathBuf,
    }
}

table! {
    Log {
        /// The least severe messages that are logged: `error`, `warn`, `info` or `debug`.
        level: LogLevel = "info",
        /// The format of the log on standard error: `text` or `json`.
        format: LogFormat = "text",
        /// The file to which each request is logged, or `-` for standard output. A reload reopens
        /// it.
        access_file: Option<PathBuf>,
        /// The format of the access log: `combined` or `json`.
        access_format: AccessFormat = "combined",
    }
}
