//! The settings of a site, and of its rules.

use std::{
    num::{NonZeroU8, NonZeroU32},
    path::PathBuf,
};

use shoal_api::{ByteSize, Span};
use shoal_policy::cache::SetCookie;

use super::{
    declare::{List, table},
    values::{Cookies, Preset, Query},
};

table! {
    SiteConfig {
        /// Where its content comes from, in failover order. A URL may have a path.
        origins: List<String>,
        /// The hosts that it answers for; `*` is a wildcard. Any host unless set.
        hosts: List<String>,
        /// The path under which it is served, such as `/debian`.
        prefix: Option<String>,
        /// Leave the prefix out of the path that the origin, the rules and the templates see.
        strip_prefix: bool = true,
        /// Rules for a kind of registry: `apt`, `pypi`, `npm`, `cargo`, `oci` or `huggingface`.
        preset: Option<Preset>,
        /// Send the client's `Host` to the origin. Each host then has its own objects.
        pass_host: bool = false,
        /// The time to connect to an origin.
        connect_timeout: Span = "5s",
        /// The time that an origin may take to send its headers, and the longest pause in a body.
        response_timeout: Span = "120s",
        /// Requests that each node may have open at the origins. Others wait their turn.
        max_fetches: NonZeroU32 = 1024,
        /// PEM certificates to trust beside the system's.
        ca_file: Option<PathBuf>,
        /// One line, `user:password` or `Bearer TOKEN`, for clients that send no `Authorization`.
        /// What it unlocks is shared with every client.
        credentials_file: Option<PathBuf>,
        /// Answer an origin's `Bearer` challenge with a token, as OCI registries require.
        token_exchange: Option<bool>,
        /// The hosts to which redirects are followed; `*` is a wildcard.
        follow_redirects: Option<List<String>>,
        /// The hosts, beside the origins, whose links `rewrite_links` leads through Shoal.
        link_hosts: Option<List<String>>,
        /// Read templates, such as `/books/{id}`, for `writes` to name.
        reads: Vec<String>,
    }
    with {
        rules: Vec<Rule>,
        writes: Vec<Write>,
    }
}

table! {
    Rule {
        /// The paths that it applies to; `*` matches any characters, `/` too, and one
        /// `/{commit}/` a segment of 40 hex digits. All unless set.
        path: List<String>,
        /// The lifetime of a successful response, whatever it says, unless it may be personal.
        ttl: Option<Span>,
        /// The lifetime of a successful response that states none.
        default_ttl: Option<Span>,
        /// The lifetime of a 404 or 410 that states none.
        negative_ttl: Option<Span>,
        /// Successful responses never change: keep them for a year, also against reloads.
        immutable: Option<bool>,
        /// Store responses that say `no-store`. Those that say `private` are never stored.
        ignore_no_store: Option<bool>,
        /// The default for the directive of this name.
        stale_while_revalidate: Option<Span>,
        /// The default for the directive of this name.
        stale_if_error: Option<Span>,
        /// Do not use the cache at all.
        bypass: Option<bool>,
        /// `keep` the query as it is, `sort` its fields, or `ignore` it. The origin sees the result.
        query: Option<Query>,
        /// Query fields to leave out, such as `utm_*`.
        drop_query: Option<List<String>>,
        /// `pass` a read's cookies on, `strip` them, or `bypass` the cache if it has any.
        cookies: Option<Cookies>,
        /// Overrides `cache.set_cookie`.
        set_cookie: Option<SetCookie>,
        /// Request fields that responses depend on, though the origin does not say so.
        vary: Option<List<String>>,
        /// Place objects by so many leading path segments, which keeps them on the same nodes.
        place_by_segments: Option<NonZeroU8>,
        /// With `false`, clients are never redirected to another node for these paths.
        redirect: Option<bool>,
        /// Overrides `tti` for writes to these paths.
        tti: Option<Span>,
        /// Overrides `invalidation.max_writes`.
        max_writes: Option<NonZeroU32>,
        /// Treat `POST` and `QUERY` as reads, and cache them by their body and its type.
        cache_queries: Option<bool>,
        /// A query with a larger body is passed on uncached. 64 KiB unless set.
        max_query_size: Option<ByteSize>,
        /// The HTML attributes or JSON keys whose URLs are rewritten to lead through Shoal.
        rewrite_links: Option<List<String>>,
        /// Check a body against the SHA-256 or SHA-512 in its path.
        verify_digest: Option<bool>,
    }
}

table! {
    Write {
        /// A method and a template, such as `POST /books/{id}/price`.
        request: String,
        /// The reads that it invalidates where their parameters are the same.
        invalidates: Vec<String>,
        /// The reads that it invalidates whatever their parameters.
        invalidates_all: Vec<String>,
    }
}

impl SiteConfig {
    /// Fills in what the preset says and the operator has not.
    pub(super) fn apply_preset(&mut self) -> Result<(), toml::de::Error> {
        let preset: Self = toml::from_str(match self.preset {
            None => return Ok(()),
            Some(Preset::Apt) => include_str!("presets/apt.toml"),
            Some(Preset::Pypi) => include_str!("presets/pypi.toml"),
            Some(Preset::Npm) => include_str!("presets/npm.toml"),
            Some(Preset::Cargo) => include_str!("presets/cargo.toml"),
            Some(Preset::Oci) => include_str!("presets/oci.toml"),
            Some(Preset::Huggingface) => include_str!("presets/huggingface.toml"),
        })?;
        self.token_exchange = self.token_exchange.or(preset.token_exchange);
        self.follow_redirects = self.follow_redirects.take().or(preset.follow_redirects);
        self.link_hosts = self.link_hosts.take().or(preset.link_hosts);
        self.rules.extend(preset.rules);
        Ok(())
    }
}
