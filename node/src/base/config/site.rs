//! The settings of a site, and of its rules.
//!
//! Nodes compare a digest of these. A key that the first releases lack is left out of it while it
//! is unset, or a cluster in mid-upgrade would warn that its sites differ.

use std::{
    num::{NonZeroU8, NonZeroU32},
    path::PathBuf,
};

use shoal_api::{ByteSize, Span};
use shoal_policy::cache::SetCookie;

use super::{
    declare::{List, table},
    values::{Cookies, Network, Preset, Query},
};

table! {
    SiteConfig {
        /// The URLs of the site's origins, in failover order. A URL may have a path. Or else one
        /// bucket, as `s3://BUCKET/PREFIX`.
        origins: List<String>,
        /// The host names that the site answers for, with `*` as a wildcard. By default it answers
        /// for any host.
        hosts: List<String>,
        /// The path under which clients reach the site, such as `/debian`.
        prefix: Option<String>,
        /// Remove the prefix from the path before the origin, the rules and the templates see it.
        strip_prefix: bool = true,
        /// Adds the rules for one kind of registry: `apt`, `pypi`, `npm`, `cargo`, `oci`,
        /// `huggingface`, `maven`, `go`, `rpm` or `conda`.
        preset: Option<Preset>,
        /// The values of containerd's `?ns=` that choose this site, such as `docker.io`. Once any
        /// site has this key, a value that none lists gets 404.
        #[serde(skip_serializing_if = "Option::is_none")]
        registries: Option<List<String>>,
        /// If set, only clients at these addresses or ranges may use the site. Others get 403.
        #[serde(skip_serializing_if = "Option::is_none")]
        allow_from: Option<List<Network>>,
        /// Clients at these addresses or ranges get 403, even if `allow_from` has them.
        #[serde(skip_serializing_if = "Option::is_none")]
        deny_from: Option<List<Network>>,
        /// A file of the logins that may read: lines of `Bearer TOKEN`, or from `htpasswd -B`. If
        /// set, a request without a login gets 401.
        #[serde(skip_serializing_if = "Option::is_none")]
        readers_file: Option<PathBuf>,
        /// The same for the logins that may also write. Their writes go to the origin with
        /// `credentials_file`.
        #[serde(skip_serializing_if = "Option::is_none")]
        writers_file: Option<PathBuf>,
        /// Send the client's `Host` to the origin. Objects are then cached separately for each
        /// host.
        pass_host: bool = false,
        /// Pass an origin's informational responses, such as 103, on to clients. Defaults to `true`,
        /// or with a preset to `false`, because pip and others take them for the final response.
        #[serde(skip_serializing_if = "Option::is_none")]
        pass_informational: Option<bool>,
        /// How long the node waits for a connection to an origin, including DNS, a proxy and TLS.
        connect_timeout: Span = "5s",
        /// How long the node waits for an origin's headers, and for each further part of its body.
        response_timeout: Span = "120s",
        /// The maximum number of requests that each node has open at the site's origins. Further
        /// requests wait.
        max_fetches: NonZeroU32 = 1024,
        /// Offer HTTP/2 to HTTPS origins, for reads. Defaults to `true`.
        #[serde(skip_serializing_if = "Option::is_none")]
        http2: Option<bool>,
        /// The HTTP proxy through which the origins are reached, such as
        /// `http://user:password@proxy:3128`. With `env`, the variables `http_proxy`, `https_proxy`
        /// and `no_proxy` decide.
        #[serde(skip_serializing_if = "Option::is_none")]
        proxy: Option<String>,
        /// The domains, addresses or ranges that are reached without the proxy.
        #[serde(skip_serializing_if = "Option::is_none")]
        no_proxy: Option<List<String>>,
        /// A file of PEM certificates that the node trusts for these origins, in addition to the
        /// system's. It may hold an origin's own self-signed certificate.
        ca_file: Option<PathBuf>,
        /// A file with one line: `user:password` or `Bearer TOKEN`, for cargo also a bare token, and
        /// for S3 `KEY:SECRET`. The node logs in with it for reads that have no `Authorization`, so
        /// every client that may read the site can read what it unlocks.
        credentials_file: Option<PathBuf>,
        /// The URL of the S3 server of an `s3://` origin, if that is not Amazon's. The bucket is then
        /// named in the path.
        #[serde(skip_serializing_if = "Option::is_none")]
        s3_endpoint: Option<String>,
        /// The bucket's region. Defaults to `AWS_REGION`, `AWS_DEFAULT_REGION` or `us-east-1`.
        #[serde(skip_serializing_if = "Option::is_none")]
        s3_region: Option<String>,
        /// Answer an origin's `Bearer` challenge by fetching a token, as OCI registries require.
        /// With the preset `oci`, `false` also leaves `/v2/` to the origin, so that clients log in there.
        token_exchange: Option<bool>,
        /// Follow an origin's redirects to these hosts, with `*` as a wildcard.
        follow_redirects: Option<List<String>>,
        /// Further hosts, beside the origins, whose links `rewrite_links` rewrites to go through Shoal.
        link_hosts: Option<List<String>>,
        /// Templates of the site's read URLs, such as `/books/{id}`, which `writes` can refer to.
        reads: Vec<String>,
    }
    with {
        rules: Vec<Rule>,
        writes: Vec<Write>,
    }
}

table! {
    Rule {
        /// The paths that the rule applies to; by default, all. `*` matches any characters,
        /// including `/`. After a slash, one `{commit}` matches 40 hex digits, one `{hash}` 32 or more,
        /// or one `{version}` a full version such as `v1.2.3-rc.1`.
        path: List<String>,
        /// The lifetime of a successful response, overriding what the origin says. It does not
        /// apply to a page that may be personal.
        ttl: Option<Span>,
        /// The lifetime of a successful response that states none.
        default_ttl: Option<Span>,
        /// The lifetime of a 404 or 410 that states none.
        negative_ttl: Option<Span>,
        /// Treat successful responses as never changing: keep them for a year, and ignore clients'
        /// reloads.
        immutable: Option<bool>,
        /// Store responses that say `no-store`.
        ignore_no_store: Option<bool>,
        /// Store a response that says `private`, if `verify_digest` has checked its body and the client
        /// sent neither a login nor cookies. No other such response is ever stored.
        #[serde(skip_serializing_if = "Option::is_none")]
        ignore_private: Option<bool>,
        /// Try a read without the client's own `Authorization` first, so that what is public is
        /// shared. After a 401, 403, 404 or 429 it goes to the origin with that login, and is not stored.
        #[serde(skip_serializing_if = "Option::is_none")]
        try_anonymous: Option<bool>,
        /// The value of `stale-while-revalidate` for responses that do not have that directive.
        stale_while_revalidate: Option<Span>,
        /// The value of `stale-if-error` for responses that do not have that directive.
        stale_if_error: Option<Span>,
        /// How long a request waits for the origin when a stale response may stand in. The refresh
        /// then goes on in the background. Defaults to 3 s.
        #[serde(skip_serializing_if = "Option::is_none")]
        stale_after: Option<Span>,
        /// Send every request straight to the origin, and store nothing.
        bypass: Option<bool>,
        /// What to do with the query string: `keep` it, `sort` its fields, or `ignore` it. The
        /// origin is sent the result.
        query: Option<Query>,
        /// Remove the query fields that match these patterns, such as `utm_*`.
        drop_query: Option<List<String>>,
        /// Write the escapes in a path in lower case, so that `%2F` and `%2f` are one object. The origin
        /// is sent the result.
        #[serde(skip_serializing_if = "Option::is_none")]
        lowercase_escapes: Option<bool>,
        /// What to do with a read that has cookies: `pass` them to the origin, `strip` them, or
        /// `bypass` the cache.
        cookies: Option<Cookies>,
        /// Overrides `cache.set_cookie`.
        set_cookie: Option<SetCookie>,
        /// Request fields that the responses depend on, although the origin leaves them out of
        /// `Vary`.
        vary: Option<List<String>>,
        /// The forms of an index, each as the `Accept` that asks for it. A request whose favourite type
        /// begins one is sent with that, so that clients share an entry. While the origin fails,
        /// another of these forms may stand in.
        #[serde(skip_serializing_if = "Option::is_none")]
        accept_forms: Option<Vec<String>>,
        /// Choose an object's nodes by this many leading segments of its path, so that objects
        /// under one folder share their nodes.
        place_by_segments: Option<NonZeroU8>,
        /// Set to `false` so that clients are never redirected to another node for these paths.
        redirect: Option<bool>,
        /// Overrides `tti` for writes to these paths.
        tti: Option<Span>,
        /// Overrides `invalidation.max_writes`.
        max_writes: Option<NonZeroU32>,
        /// Treat `POST` and `QUERY` as reads, and cache them by their body and its type.
        cache_queries: Option<bool>,
        /// Treat `POST` as a read that is not cached: a reader may send it, it gets the site's
        /// credentials, and it invalidates nothing.
        #[serde(skip_serializing_if = "Option::is_none")]
        post_is_read: Option<bool>,
        /// A `POST` or `QUERY` with a larger body goes to the origin and is not cached. Defaults to
        /// 64 KiB.
        max_query_size: Option<ByteSize>,
        /// The HTML attributes or JSON keys whose URLs are rewritten to point at Shoal.
        rewrite_links: Option<List<String>>,
        /// The JSON keys whose string values are emptied.
        #[serde(skip_serializing_if = "Option::is_none")]
        blank_keys: Option<List<String>>,
        /// In cargo's `config.json`, make `auth-required` say whether Shoal wants a login, if the site
        /// has `readers_file` or `credentials_file`.
        #[serde(skip_serializing_if = "Option::is_none")]
        set_auth_required: Option<bool>,
        /// Fetch text compressed, and send it in gzip or zstd to clients that accept one. Defaults to
        /// `true` where a body is rewritten. It never applies to a preset's packages.
        #[serde(skip_serializing_if = "Option::is_none")]
        compress: Option<bool>,
        /// Check each body against the SHA-256 or SHA-512 digest in its path.
        verify_digest: Option<bool>,
    }
}

table! {
    Write {
        /// The write's method and URL template, such as `POST /books/{id}/price`.
        request: String,
        /// The read templates that the write invalidates, for the same parameter values.
        invalidates: Vec<String>,
        /// The read templates that the write invalidates, for all parameter values.
        invalidates_all: Vec<String>,
    }
}

impl SiteConfig {
    /// Fills in what the preset says and the operator has not.
    pub(super) fn apply_preset(&mut self) -> Result<(), toml::de::Error> {
        let preset = self.settings_of_preset()?;
        self.token_exchange = self.token_exchange.or(preset.token_exchange);
        self.follow_redirects = self.follow_redirects.take().or(preset.follow_redirects);
        self.link_hosts = self.link_hosts.take().or(preset.link_hosts);
        self.rules.extend(preset.rules);
        Ok(())
    }

    /// Without what may differ between nodes: the paths of files, the way to the origin, and the
    /// rules that a preset has gained since its first release.
    pub(crate) fn for_digest(&self) -> Self {
        let mut site = self.clone();
        site.ca_file = None;
        site.credentials_file = None;
        site.proxy = None;
        site.no_proxy = None;
        for file in [&mut site.readers_file, &mut site.writers_file].into_iter().flatten() {
            file.clear();
        }
        let preset = self.settings_of_preset().unwrap_or_default();
        site.rules.retain(|rule| !(rule.has_later_key() && preset.rules.contains(rule)));
        site
    }

    fn settings_of_preset(&self) -> Result<Self, toml::de::Error> {
        toml::from_str(match self.preset {
            None => "",
            Some(Preset::Apt) => include_str!("presets/apt.toml"),
            Some(Preset::Pypi) => include_str!("presets/pypi.toml"),
            Some(Preset::Npm) => include_str!("presets/npm.toml"),
            Some(Preset::Cargo) => include_str!("presets/cargo.toml"),
            Some(Preset::Oci) => include_str!("presets/oci.toml"),
            Some(Preset::Huggingface) => include_str!("presets/huggingface.toml"),
            Some(Preset::Maven) => include_str!("presets/maven.toml"),
            Some(Preset::Go) => include_str!("presets/go.toml"),
            Some(Preset::Rpm) => include_str!("presets/rpm.toml"),
            Some(Preset::Conda) => include_str!("presets/conda.toml"),
        })
    }
}

impl Rule {
    /// Whether it sets a key that the first releases lack.
    fn has_later_key(&self) -> bool {
        let switches = [
            self.ignore_private,
            self.try_anonymous,
            self.lowercase_escapes,
            self.post_is_read,
            self.set_auth_required,
            self.compress,
        ];
        switches.iter().any(Option::is_some)
            || self.accept_forms.is_some()
            || self.blank_keys.is_some()
    }
}
