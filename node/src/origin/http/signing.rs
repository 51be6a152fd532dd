//! Signing requests to S3 with AWS Signature Version 4.

use std::{env, io, path::Path, time::Duration};

use anyhow::{Context as _, Result, anyhow, ensure};
use futures_util::FutureExt;
use http::{HeaderMap, Method, Request, Response, Uri};
use reqsign_aws_v4::{
    Credential, EMPTY_STRING_SHA256, EnvCredentialProvider, ProfileCredentialProvider,
    RequestSigner,
};
use reqsign_core::{
    Context, FileRead, OsEnv, ProvideCredential, SignRequest, crypto::CryptoProvider,
};
use ring::{digest, hmac};
use tokio::time::timeout;

use super::credentials::read_text;
use crate::{message::body::Body, origin::error::OriginError};

/// With these S3 refuses the signature itself, whatever was asked for.
const REFUSALS: [&str; 6] = [
    "AuthorizationHeaderMalformed",
    "ExpiredToken",
    "InvalidAccessKeyId",
    "InvalidToken",
    "RequestTimeTooSkewed",
    "SignatureDoesNotMatch",
];
/// An error's code comes first in its reply.
const REPLY_START: usize = 256;
const REPLY_TIMEOUT: Duration = Duration::from_secs(5);

pub(in crate::origin) struct Signer {
    context: Context,
    signer: RequestSigner,
    keys: Credential,
}

impl Signer {
    /// With the keys in `file`, or else in the AWS variables or files. `None` if there are none.
    ///
    /// The context has no HTTP client, so nothing can ask a metadata service. Blocks.
    pub(in crate::origin) fn new(file: Option<&Path>, region: &str) -> Result<Option<Self>> {
        let context = Context::new().with_crypto(Ring).with_env(OsEnv).with_file_read(TextFiles);
        let keys = match file {
            Some(file) => Some(keys_in(file)?),
            None => match keys_from(EnvCredentialProvider::new(), &context)? {
                None => keys_from(ProfileCredentialProvider::new(), &context)?,
                keys => keys,
            },
        };
        if let Some(profile) = env::var_os("AWS_PROFILE").filter(|profile| !profile.is_empty()) {
            ensure!(keys.is_some(), "the AWS profile {profile:?} has no keys");
        }
        Ok(keys.map(|keys| Self { context, signer: RequestSigner::new("s3", region), keys }))
    }

    /// The fields that sign a request without a body. They cover no other field.
    pub(super) async fn sign(&self, method: &Method, uri: &Uri) -> Result<HeaderMap, OriginError> {
        let request = Request::builder().method(method).uri(uri);
        let request = request.header("x-amz-content-sha256", EMPTY_STRING_SHA256).body(());
        let (mut head, ()) = request.map_err(|_| OriginError::BadUrl)?.into_parts();
        let signed = self.signer.sign_request(&self.context, &mut head, Some(&self.keys), None);
        signed.await.map_err(|_| OriginError::Bucket("its keys cannot sign a request".into()))?;
        Ok(head.headers)
    }
}

/// Makes a refused signature a failure of the origin, which the operator then hears of.
pub(super) async fn check_reply(reply: &mut Response<Body>) -> Result<(), OriginError> {
    if !matches!(reply.status().as_u16(), 400 | 403) {
        return Ok(());
    }
    let start = timeout(REPLY_TIMEOUT, reply.body_mut().peek(REPLY_START)).await;
    let start = start.ok().flatten().ok_or(OriginError::BrokeOff)?;
    let text = String::from_utf8_lossy(&start);
    match REFUSALS.into_iter().find(|code| text.contains(&format!("<Code>{code}<"))) {
        Some(code) => Err(OriginError::Bucket(code.to_owned())),
        None => Ok(()),
    }
}

fn keys_in(file: &Path) -> Result<Credential> {
    let text = read_text(file)?;
    let parts: Vec<_> = text.trim().splitn(3, ':').map(str::trim).collect();
    let is_word =
        |part: &&str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_graphic());
    ensure!(
        parts.len() >= 2 && parts.iter().all(is_word),
        "{} must be one line: KEY:SECRET, or KEY:SECRET:SESSION_TOKEN",
        file.display()
    );
    Ok(Credential {
        access_key_id: parts[0].to_owned(),
        secret_access_key: parts[1].to_owned(),
        session_token: parts.get(2).map(ToString::to_string),
        expires_in: None,
    })
}

fn keys_from(
    source: impl ProvideCredential<Credential = Credential>,
    context: &Context,
) -> Result<Option<Credential>> {
    let keys = source.provide_credential(context).now_or_never().context("reading keys waits")?;
    keys.map_err(|error| anyhow!("cannot read the AWS credentials: {error}"))
}

#[derive(Debug)]
struct TextFiles;

impl FileRead for TextFiles {
    /// Blocks.
    async fn file_read(&self, path: &str) -> reqsign_core::Result<Vec<u8>> {
        match shoal_api::text::read(Path::new(path), 1 << 20) {
            // A service's home is often closed to it.
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(Vec::new()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            read => Ok(read?.into_bytes()),
        }
    }
}

#[derive(Debug)]
struct Ring;

impl CryptoProvider for Ring {
    fn sha1(&self, input: &[u8]) -> reqsign_core::Result<[u8; 20]> {
        sized(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, input))
    }

    fn sha256(&self, input: &[u8]) -> reqsign_core::Result<[u8; 32]> {
        sized(digest::digest(&digest::SHA256, input))
    }

    fn hmac_sha1(&self, key: &[u8], input: &[u8]) -> reqsign_core::Result<[u8; 20]> {
        sized(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key), input))
    }

    fn hmac_sha256(&self, key: &[u8], input: &[u8]) -> reqsign_core::Result<[u8; 32]> {
        sized(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), input))
    }
}

fn sized<const N: usize>(hash: impl AsRef<[u8]>) -> reqsign_core::Result<[u8; N]> {
    let wrong = |_| reqsign_core::Error::unexpected("a hash has the wrong length");
    hash.as_ref().try_into().map_err(wrong)
}
