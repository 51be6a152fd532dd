//! Mutual TLS from a shared secret: every node derives the same CA and signs its own certificate.

use std::sync::Arc;

use quinn::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DistinguishedName, DnType, IsCa, KeyPair,
};
use rustls::{
    RootCertStore,
    pki_types::{CertificateDer, PrivateKeyDer, PrivatePkcs8KeyDer},
    server::WebPkiClientVerifier,
    version::TLS13,
};

/// The name in every certificate. Holding the secret is what makes a member, not the name.
pub(crate) const SERVER_NAME: &str = "shoal";

/// What precedes an Ed25519 seed in PKCS #8 (RFC 8410 §7).
const PKCS8_ED25519: [u8; 16] =
    [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];

pub(crate) type TlsError = Box<dyn std::error::Error + Send + Sync>;

/// The one TLS provider of the whole tree.
// rustls steers towards aws-lc for post-quantum key exchange. That costs minutes of C to build.
#[allow(deprecated)]
pub fn crypto_provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Key material derived from the cluster secret.
#[derive(Clone, PartialEq, Eq)]
pub struct ClusterKey(pub [u8; 32]);

/// The key that a node proves, and the others that it accepts while a secret is being rotated.
#[derive(Clone, PartialEq, Eq)]
pub struct Keys {
    pub own: ClusterKey,
    pub also_accepted: Vec<ClusterKey>,
}

pub(crate) struct Credentials {
    roots: Arc<RootCertStore>,
    certificate: CertificateDer<'static>,
    key: PrivateKeyDer<'static>,
}

impl Credentials {
    pub(crate) fn new(keys: &Keys) -> Result<Self, TlsError> {
        let own = authority(&keys.own)?;
        let mut roots = RootCertStore::empty();
        roots.add(own.der().clone())?;
        for key in &keys.also_accepted {
            roots.add(authority(key)?.der().clone())?;
        }
        // rcgen's default validity spans millennia, so a wrong clock cannot keep a node out.
        let key = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        let certificate = CertificateParams::new([SERVER_NAME.into()])?.signed_by(&key, &own)?;
        Ok(Self {
            roots: Arc::new(roots),
            certificate: certificate.into(),
            key: PrivatePkcs8KeyDer::from(key.serialize_der()).into(),
        })
    }

    pub(crate) fn server(&self, protocols: Vec<Vec<u8>>) -> Result<QuicServerConfig, TlsError> {
        let verifier =
            WebPkiClientVerifier::builder_with_provider(self.roots.clone(), crypto_provider());
        let mut config = rustls::ServerConfig::builder_with_provider(crypto_provider())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(verifier.build()?)
            .with_single_cert(vec![self.certificate.clone()], self.key.clone_key())?;
        config.alpn_protocols = protocols;
        // A resumed session would outlive the secret that it was made with.
        config.send_tls13_tickets = 0;
        Ok(config.try_into()?)
    }

    pub(crate) fn client(&self, protocols: Vec<Vec<u8>>) -> Result<QuicClientConfig, TlsError> {
        let mut config = rustls::ClientConfig::builder_with_provider(crypto_provider())
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(self.roots.clone())
            .with_client_auth_cert(vec![self.certificate.clone()], self.key.clone_key())?;
        config.alpn_protocols = protocols;
        Ok(config.try_into()?)
    }
}

fn authority(key: &ClusterKey) -> Result<CertifiedIssuer<'static, KeyPair>, TlsError> {
    let seed = blake3::derive_key("shoal 1 peer certificate authority", &key.0);
    let pkcs8 = PrivatePkcs8KeyDer::from([&PKCS8_ED25519[..], &seed].concat());
    let pair = KeyPair::from_pkcs8_der_and_sign_algo(&pkcs8, &rcgen::PKCS_ED25519)?;

    let fingerprint = blake3::hash(pair.public_key_raw()).to_hex();
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, format!("shoal {}", &fingerprint[..16]));
    Ok(CertifiedIssuer::self_signed(params, pair)?)
}
