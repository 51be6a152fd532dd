//! Every metric, declared once. The exposition and the reference page are made from this list.

mod instruments;
mod origins;

use std::fmt::Write as _;

use instruments::{Counter, Counters, Gauge, Gauges, Histogram, Instrument};
pub(crate) use origins::OriginMetrics;

/// Declares the values of a label.
macro_rules! label {
    ($(#[doc = $doc:literal])* $name:ident as $label:literal: $($value:ident = $text:literal),+) => {
        $(#[doc = $doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
        pub(crate) enum $name { $($value),+ }

        impl instruments::Label for $name {
            const NAME: &str = $label;
            const VALUES: &[(Self, &str)] = &[$((Self::$value, $text)),+];

            fn index(self) -> usize {
                self as usize
            }
        }
    };
}

label!(
    /// Where a response came from.
    Tier as "tier": Memory = "memory", Disk = "disk", Local = "local", Peer = "peer",
    Origin = "origin", Shoal = "shoal"
);
label!(Class as "class": Informational = "1xx", Success = "2xx", Redirect = "3xx",
    ClientError = "4xx", ServerError = "5xx");
label!(MemberState as "state": Alive = "alive", Suspect = "suspect", Down = "down",
    Draining = "draining", Drained = "drained");

label!(Alert as "state": Normal = "normal", Alarm = "alarm", Detected = "detected");
label!(Cause as "cause": FileDescriptors = "file_descriptors", ConnectionLimit = "connection_limit",
    Cpu = "cpu", Disk = "disk");
label!(OriginStatus as "state": Healthy = "healthy", Failing = "failing", Open = "open");
label!(OriginCause as "cause": Dns = "dns", Connect = "connect", Proxy = "proxy", Tls = "tls",
    Closed = "closed", Timeout = "timeout", Slow = "slow", Malformed = "malformed",
    ServerError = "5xx", RateLimited = "429", Token = "token");

macro_rules! metrics {
    ($( $(#[doc = $help:literal])+ $name:ident: $kind:ty, )+) => {
        pub(crate) struct Metrics {
            $( $(#[doc = $help])+ pub(crate) $name: $kind, )+
        }

        pub(crate) static METRICS: Metrics = Metrics { $( $name: <$kind>::new(), )+ };

        fn declared() -> Vec<(String, &'static str, &'static dyn Instrument)> {
            let all: [(_, _, &dyn Instrument); _] =
                [$( (stringify!($name), concat!($($help),+).trim(), &METRICS.$name), )+];
            all.map(|(name, help, it)| (format!("shoal_{name}{}", it.suffix()), help, it)).into()
        }
    };
}

metrics! {
    /// Requests from clients, by the source of the response: this node's memory, disk or local
    /// cache, a peer's cache, the origin, or Shoal itself.
    requests: Counters<Tier>,
    /// Body bytes sent to clients, by the source of the response.
    served_bytes: Counters<Tier>,
    /// Responses to clients, by the class of their status.
    responses: Counters<Class>,
    /// Requests and connections that were refused because of a limit.
    refused: Counter,
    /// Requests that were refused for their address, or for want of a login that allows them.
    denied: Counter,
    /// Passwords that have been checked with bcrypt. The result of each is remembered.
    password_checks: Counter,
    /// Bodies that this node has rewritten, compressed or inflated. Sending one again does not count.
    bodies_filtered: Counter,
    /// Client connections accepted.
    connections_opened: Counter,
    /// Client connections closed.
    connections_closed: Counter,
    /// Client connections that are open now.
    connections: Gauge,
    /// Failed attempts to accept a connection, usually for lack of file descriptors.
    accept_failures: Counter,
    /// 1 for the resource that the node has run out of, and 0 for the others.
    saturated: Gauges<Cause>,
    /// Access log lines that were dropped because the file could not keep up.
    access_log_dropped: Counter,
    /// 1 if the last reload was refused.
    reload_failed: Gauge,
    /// Requests sent to origins.
    origin_requests: Counter,
    /// Fetches that none of the site's origins answered.
    origin_failures: Counter,
    /// Body bytes received from origins.
    origin_bytes: Counter,
    /// The time from sending a request to an origin until its response headers arrive.
    origin_latency: Histogram,
    /// The time from asking a peer until its answer arrives, for hits on that peer.
    peer_latency: Histogram,
    /// Requests that went on to the next node because a peer did not answer.
    peer_failovers: Counter,
    /// Body bytes received from peers.
    peer_bytes: Counter,
    /// The part of those bytes that came over the bulk path.
    bulk_bytes: Counter,
    /// Tickets for the bulk path that could not be used, so that their bodies came over QUIC.
    bulk_fallbacks: Counter,
    /// Transfers that broke off and were resumed from the same or another source.
    transfers_resumed: Counter,
    /// Offers of a second copy that this node has sent to peers after a hit.
    offers: Counter,
    /// Offers that were skipped because their queue was full. The object's next hit offers it
    /// again.
    offers_dropped: Counter,
    /// Objects that this node has copied from peers.
    copies: Counter,
    /// Second copies that this node has declined, to stay within `cluster.copy_budget`.
    copies_declined: Counter,
    /// The disk space that second copies take.
    copy_bytes: Gauge,
    /// Clients redirected to another node.
    redirects: Counter,
    /// The demand for responses over 64 KiB that this node has counted, averaged over about 5 s.
    demand_bytes_per_second: Gauge,
    /// 1 while this node's demand is far above its forecast.
    bursting: Gauge,
    /// Objects on this node that several nodes serve because of a burst.
    spread_objects: Gauge,
    /// 1 for the current state of the early warning for flash crowds, and 0 for the others.
    crowd: Gauges<Alert>,

    /// Writes and purges through this node that invalidated something.
    invalidations: Counter,
    /// Invalidations sent to peers, counted once for each peer.
    marks_sent: Counter,
    /// The time from a write or purge on another node until its invalidation arrives here,
    /// including the TTI.
    invalidation_lag: Histogram,
    /// Invalidations that are still to reach the live peer which is furthest behind.
    invalidation_backlog: Gauge,
    /// Invalidations that are waiting for their TTI before peers are told.
    marks_waiting: Gauge,
    /// Distinct URLs, tags and prefixes with an invalidation in memory.
    marks: Gauge,
    /// 1 while the node has yet to read the invalidations that it missed while it was away.
    catching_up: Gauge,
    /// Objects evicted from the disk.
    evictions: Counter,
    /// Body files dropped because they were damaged or missing.
    damaged_bodies: Counter,
    /// Objects on disk.
    objects: Gauge,
    /// The disk space that the cache uses.
    disk_used_bytes: Gauge,
    /// The setting `disk_size`.
    disk_size_bytes: Gauge,
    /// 1 while the disk refuses writes.
    disk_failing: Gauge,
    /// 1 while a disk read has taken over 3 s, or a write over 10 s.
    disk_hung: Gauge,
    /// The memory that cached objects use.
    memory_used_bytes: Gauge,
    /// Members of the cluster as this node sees them, by state, including itself.
    members: Gauges<MemberState>,
    /// 1 while `/readyz` answers 200.
    ready: Gauge,
}

impl Tier {
    pub(crate) fn as_str(self) -> &'static str {
        <Self as instruments::Label>::VALUES[self as usize].1
    }

    /// Whether the cluster answered without the origin.
    pub(crate) fn is_hit(self) -> bool {
        !matches!(self, Self::Origin | Self::Shoal)
    }
}

impl From<http::StatusCode> for Class {
    fn from(status: http::StatusCode) -> Self {
        match status.as_u16() {
            ..200 => Self::Informational,
            200..300 => Self::Success,
            300..400 => Self::Redirect,
            400..500 => Self::ClientError,
            _ => Self::ServerError,
        }
    }
}

/// In Prometheus's text format. Each of the `origins` comes with its site's name and its URL.
pub(crate) fn exposition(origins: &[(&str, &str, &OriginMetrics)]) -> String {
    let mut text = String::new();
    let mut write = |name: &str, help: &str, kind: &str, samples: Vec<(String, f64)>| {
        let _ = writeln!(text, "# HELP {name} {help}\n# TYPE {name} {kind}");
        for (series, value) in samples {
            let _ = writeln!(text, "{name}{series} {value}");
        }
    };
    for (name, help, instrument) in declared() {
        write(&name, help, instrument.kind(), instrument.samples());
    }
    for (index, (name, help, instrument)) in declared_for_origins().into_iter().enumerate() {
        let samples = origins.iter().flat_map(|&(site, origin, metrics)| {
            let samples = metrics.declared()[index].2.samples().into_iter();
            samples.map(move |(series, value)| (origins::with_origin(&series, site, origin), value))
        });
        write(&name, help, instrument.kind(), samples.collect());
    }
    text
}

fn declared_for_origins() -> Vec<(String, &'static str, &'static dyn Instrument)> {
    static SAMPLE: OriginMetrics = OriginMetrics::new();
    let named = |(name, help, it): (_, _, &'static dyn Instrument)| {
        (format!("shoal_site_origin_{name}{}", it.suffix()), help, it)
    };
    SAMPLE.declared().map(named).into()
}

/// The reference of all metrics, as Markdown.
pub fn metrics_reference() -> String {
    let mut page = String::from(
        "# Metrics\n\n<!-- Made by `make docs` from the declarations in node/src/base/metrics. -->\n\n\
         `GET /metrics` on the admin port gives these in Prometheus's text format. It needs no \
         token. Each node reports only itself.\n",
    );
    write_table(&mut page, declared());
    page.push_str(
        "\n## For each origin\n\nThese also have the labels `site` and `origin`. \
         [origins.md](origins.md#watching-origins) explains the states and the causes.\n",
    );
    write_table(&mut page, declared_for_origins());
    page
}

fn write_table(page: &mut String, metrics: Vec<(String, &str, &dyn Instrument)>) {
    page.push_str("\n| Name | Type | Label | Meaning |\n|---|---|---|---|\n");
    for (name, help, instrument) in metrics {
        let kind = instrument.kind();
        let _ = writeln!(page, "| `{name}` | {kind} | {} | {help} |", instrument.label());
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_reference_page_is_current() {
        let page = include_str!("../../../../docs/metrics.md");
        assert!(page == super::metrics_reference(), "run `make docs`");
    }
}
