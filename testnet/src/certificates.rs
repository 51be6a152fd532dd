//! A private CA, and a server certificate from it.

use std::{fs, path::PathBuf, sync::Arc};

use anyhow::Result;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use shoal_membership::crypto_provider;
use tempfile::TempDir;

pub struct Certificates {
    pub ca_file: PathBuf,
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    _dir: TempDir,
}

impl Certificates {
    /// For a host name or an address.
    pub fn new(name: &str) -> Result<Self> {
        let mut authority = CertificateParams::default();
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        authority.distinguished_name.push(DnType::CommonName, format!("test CA for {name}"));
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;
        let key = KeyPair::generate()?;
        let certificate = CertificateParams::new([name.to_owned()])?.signed_by(&key, &authority)?;

        Self::saved(authority.pem(), certificate.pem(), &key)
    }

    /// As `openssl req -x509` makes one: it claims to be a CA's, and is its own `ca_file`.
    pub fn self_signed(common_name: &str, other_names: &[&str]) -> Result<Self> {
        let names: Vec<_> = other_names.iter().map(ToString::to_string).collect();
        let mut params = CertificateParams::new(names)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(DnType::CommonName, common_name);
        let key = KeyPair::generate()?;
        let certificate = params.self_signed(&key)?;
        Self::saved(certificate.pem(), certificate.pem(), &key)
    }

    fn saved(authority: String, certificate: String, key: &KeyPair) -> Result<Self> {
        let dir = tempfile::tempdir()?;
        let save = |name: &str, pem: String| {
            fs::write(dir.path().join(name), pem).map(|()| dir.path().join(name))
        };
        Ok(Self {
            ca_file: save("ca.pem", authority)?,
            cert_file: save("cert.pem", certificate)?,
            key_file: save("key.pem", key.serialize_pem())?,
            _dir: dir,
        })
    }

    /// As an element of `tls.certificates`.
    pub fn setting(&self) -> String {
        format!("{{cert_file={:?}, key_file={:?}}}", self.cert_file, self.key_file)
    }

    pub fn server(&self) -> Result<Arc<rustls::ServerConfig>> {
        let chain = vec![CertificateDer::from_pem_file(&self.cert_file)?];
        let config = rustls::ServerConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(chain, PrivateKeyDer::from_pem_file(&self.key_file)?)?;
        Ok(Arc::new(config))
    }
}
