//! TLS for clients: the certificates, and choosing one by the name that a client asks for.

use std::sync::Arc;

use anyhow::{Context, Result};
use rustls::{
    ServerConfig,
    client::verify_server_name,
    pki_types::{PrivateKeyDer, ServerName, pem::PemObject},
    server::{ClientHello, ParsedCertificate, ResolvesServerCert},
    sign::CertifiedKey,
};
use shoal_membership::crypto_provider;

use crate::base::{certificates::read_certificates, config::Certificate};

#[derive(Debug)]
struct ByName(Vec<Arc<CertifiedKey>>);

/// Blocks.
pub(crate) fn tls_config(certificates: &[Certificate]) -> Result<Option<Arc<ServerConfig>>> {
    if certificates.is_empty() {
        return Ok(None);
    }
    let keys = certificates.iter().map(read).collect::<Result<_>>()?;
    let mut config = ServerConfig::builder_with_provider(crypto_provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(Arc::new(ByName(keys)));
    config.alpn_protocols = ["h2", "http/1.1", "http/1.0"].map(Into::into).into();
    Ok(Some(Arc::new(config)))
}

fn read(files: &Certificate) -> Result<Arc<CertifiedKey>> {
    let cert_file = files.cert_file.display();
    let key_file = files.key_file.display();
    let chain = read_certificates(&files.cert_file)?;
    let pem = shoal_api::text::read(&files.key_file, 1 << 20)
        .with_context(|| format!("cannot read the key file {key_file}"))?;
    // The parser's own error might quote the key.
    let key = PrivateKeyDer::from_pem_slice(pem.as_bytes()).ok();
    let key = key.with_context(|| format!("{key_file} holds no PEM private key"))?;
    let pair = CertifiedKey::from_der(chain, key, &crypto_provider());
    Ok(pair.with_context(|| format!("the key in {key_file} does not go with {cert_file}"))?.into())
}

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().and_then(|name| ServerName::try_from(name).ok());
        let is_for_name = |key: &&Arc<CertifiedKey>| {
            let leaf = key.cert.first().and_then(|leaf| ParsedCertificate::try_from(leaf).ok());
            leaf.zip(name.as_ref())
                .is_some_and(|(leaf, name)| verify_server_name(&leaf, name).is_ok())
        };
        self.0.iter().find(is_for_name).or(self.0.first()).cloned()
    }
}
