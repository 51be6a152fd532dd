//! TLS to origins: whom a site trusts, and the handshake.

use std::{
    io,
    path::Path,
    sync::{Arc, LazyLock},
};

use anyhow::{Context, Result};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, InvalidMessage, RootCertStore,
    SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_name,
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use shoal_membership::crypto_provider;
use tokio_rustls::{TlsConnector, client::TlsStream};

use crate::base::{certificates::read_certificates, tcp::ByteStream};

/// How a common name begins in DER: the object identifier 2.5.4.3.
const COMMON_NAME: [u8; 5] = [0x06, 0x03, 0x55, 0x04, 0x03];

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    Arc::new(roots)
});

pub(super) struct Tls {
    http1: TlsConnector,
    http1_or_2: TlsConnector,
}

/// The usual checks, and beside them a server whose own certificate is in `ca_file`.
///
/// `openssl req -x509` marks a self-signed certificate as a CA's, and may name the host only in
/// its subject. curl accepts both, and the web's rules accept neither.
#[derive(Debug)]
struct Verifier {
    usual: Arc<WebPkiServerVerifier>,
    listed: Vec<CertificateDer<'static>>,
}

impl Tls {
    /// Blocks.
    pub(super) fn new(ca_file: Option<&Path>) -> Result<Self> {
        let builder = ClientConfig::builder_with_provider(crypto_provider())
            .with_safe_default_protocol_versions()?;
        let builder = match ca_file {
            Some(path) => {
                builder.dangerous().with_custom_certificate_verifier(Arc::new(Verifier::new(path)?))
            }
            None => builder.with_root_certificates(SYSTEM_ROOTS.clone()),
        };
        let config = builder.with_no_client_auth();
        let offering = |protocols: &[&str]| {
            let mut config = config.clone();
            config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().to_vec()).collect();
            TlsConnector::from(Arc::new(config))
        };
        Ok(Self { http1: offering(&[]), http1_or_2: offering(&["h2", "http/1.1"]) })
    }

    pub(super) async fn handshake<T: ByteStream>(
        &self,
        stream: T,
        host: &str,
        offers_http2: bool,
    ) -> io::Result<TlsStream<T>> {
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let connector = if offers_http2 { &self.http1_or_2 } else { &self.http1 };
        connector.connect(name, stream).await.map_err(with_remedy)
    }
}

impl Verifier {
    fn new(ca_file: &Path) -> Result<Self> {
        let listed = read_certificates(ca_file)?;
        let mut roots = RootCertStore::clone(&SYSTEM_ROOTS);
        for certificate in &listed {
            let unusable = || format!("{} holds an unusable certificate", ca_file.display());
            roots.add(certificate.clone()).with_context(unusable)?;
        }
        let usual =
            WebPkiServerVerifier::builder_with_provider(roots.into(), crypto_provider()).build()?;
        Ok(Self { usual, listed })
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.usual.verify_server_cert(certificate, intermediates, name, ocsp, now) {
            Err(Error::InvalidCertificate(flaw))
                if is_excusable(&flaw) && self.listed.contains(certificate) =>
            {
                check_name(certificate, name).map(|()| ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}

fn with_remedy(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(Error::InvalidCertificate(flaw))
            if *flaw == CertificateError::UnknownIssuer || is_ca_as_server(flaw) =>
        {
            io::Error::other("its certificate is self-signed or from an unknown CA; see ca_file")
        }
        Some(Error::InvalidMessage(InvalidMessage::InvalidContentType)) => {
            io::Error::other("it does not speak TLS on that port; try http://")
        }
        _ => error,
    }
}

/// The dates are checked before either of these, so an expired certificate is not excused.
fn is_excusable(flaw: &CertificateError) -> bool {
    is_ca_as_server(flaw) || matches!(flaw, CertificateError::NotValidForNameContext { .. })
}

fn is_ca_as_server(flaw: &CertificateError) -> bool {
    let CertificateError::Other(other) = flaw else { return false };
    matches!(other.0.downcast_ref(), Some(webpki::Error::CaUsedAsEndEntity))
}

/// The subject's common name counts only if the certificate has no other names.
fn check_name(certificate: &CertificateDer<'_>, name: &ServerName<'_>) -> Result<(), Error> {
    let verdict = verify_server_name(&ParsedCertificate::try_from(certificate)?, name);
    let has_no_names = matches!(
        &verdict,
        Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext { presented, .. }))
            if presented.is_empty()
    );
    let is_subject = webpki::EndEntityCert::try_from(certificate).is_ok_and(|parsed| {
        common_name(parsed.subject())
            .is_some_and(|common| common.eq_ignore_ascii_case(name.to_str().as_bytes()))
    });
    if has_no_names && is_subject { Ok(()) } else { verdict }
}

fn common_name(subject: &[u8]) -> Option<&[u8]> {
    let start = memchr::memmem::rfind(subject, &COMMON_NAME)? + COMMON_NAME.len();
    let [_kind, length @ ..0x80, text @ ..] = &subject[start..] else { return None };
    text.get(..usize::from(*length))
}
