//! Pooled HTTP and HTTPS connections to a site's origins.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use anyhow::{Context, Result};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use rustls::RootCertStore;
use shoal_membership::crypto_provider;

use crate::{
    base::{certificates::read_certificates, config::SiteConfig},
    message::body::Body,
};

pub(super) type Pool = Client<HttpsConnector<HttpConnector>, Body>;

/// A read that meets a connection just as the origin closes it is sent again. A write cannot be,
/// so it takes only connections that have been idle for less time than servers usually allow.
pub(super) const IDLE_FOR_READS: Duration = Duration::from_secs(30);
pub(super) const IDLE_FOR_WRITES: Duration = Duration::from_secs(1);

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

/// Blocks.
pub(super) fn new(site: &SiteConfig, idle: Duration) -> Result<Pool> {
    let mut roots = SYSTEM_ROOTS.clone();
    if let Some(path) = &site.ca_file {
        for certificate in read_certificates(path)? {
            let unusable = || format!("{} holds an unusable certificate", path.display());
            Arc::make_mut(&mut roots).add(certificate).with_context(unusable)?;
        }
    }
    let tls = rustls::ClientConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();

    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(site.connect_timeout.0));
    tcp.set_keepalive(Some(Duration::from_secs(30)));
    let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http();
    Ok(Client::builder(TokioExecutor::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(idle)
        .pool_max_idle_per_host(256)
        .http1_max_headers(256)
        .build(connector.enable_http1().wrap_connector(tcp)))
}
