//! Pooled HTTP and HTTPS connections to a site's origins.

use std::{
    path::Path,
    sync::{Arc, LazyLock},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{Client, connect::HttpConnector},
    rt::{TokioExecutor, TokioTimer},
};
use rustls::{
    RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use shoal_membership::crypto_provider;

use crate::{
    body::{Body, root_cause},
    config::SiteConfig,
    disk_threads::blocking,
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

/// Blocks.
pub(crate) fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let unreadable = || format!("cannot read the certificates in {}", path.display());
    let pem = shoal_api::text::read(path, 16 << 20).with_context(unreadable)?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    let found = found.with_context(unreadable)?;
    ensure!(!found.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(found)
}

/// Calls a webhook.
pub(crate) async fn post_json(url: &str, value: &impl serde::Serialize) -> Result<(), String> {
    let pool = blocking(|| new(&SiteConfig::default(), IDLE_FOR_WRITES))
        .await
        .map_err(|error| error.to_string())?;
    let body = Body::from(serde_json::to_vec(value).map_err(|error| error.to_string())?);
    let request = http::Request::post(url).header(http::header::CONTENT_TYPE, "application/json");
    let request = request.body(body).map_err(|error| error.to_string())?;
    match tokio::time::timeout(Duration::from_secs(10), pool.request(request)).await {
        Ok(Ok(response)) if response.status().is_success() => Ok(()),
        Ok(Ok(response)) => Err(format!("it answered {}", response.status())),
        Ok(Err(error)) => Err(root_cause(&error)),
        Err(_) => Err("it did not answer within 10 s".into()),
    }
}
