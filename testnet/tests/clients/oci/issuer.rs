//! A token server that grants anybody the scope that they ask for, as a signed JWT.

use std::{sync::Arc, time::UNIX_EPOCH};

use base64::prelude::*;
use percent_encoding::percent_decode_str;
use ring::{
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair},
};
use serde_json::{Value, json};
use shoal_testnet::*;

/// The name of the issuer, and of the service that its tokens are for.
pub(super) const NAME: &str = "registry.example.org";
const LIFETIME: u64 = 300;

pub(super) struct Issuer {
    pub(super) server: Origin,
    /// In PEM, for the registry to trust.
    pub(super) certificate: String,
}

impl Issuer {
    pub(super) async fn start() -> Result<Self> {
        let random = SystemRandom::new();
        let pkcs8 = EcdsaKeyPair::generate_pkcs8(&ES256, &random).expect("there is entropy");
        let key = EcdsaKeyPair::from_pkcs8(&ES256, pkcs8.as_ref(), &random);
        let key = Arc::new(key.expect("ring reads its own keys"));
        let certificate = rcgen::CertificateParams::new([NAME.to_owned()])?
            .self_signed(&rcgen::KeyPair::try_from(pkcs8.as_ref())?)?;
        let header = json!({"alg": "ES256", "x5c": [BASE64_STANDARD.encode(certificate.der())]});
        let state = (key, header);
        let server = Origin::with(&state, async |seen, (key, header)| {
            let token = sign(&key, [header, claims(&seen)]);
            Reply::text(json!({"token": token, "expires_in": LIFETIME}))
        });
        Ok(Self { server: server.await?, certificate: certificate.pem() })
    }
}

fn claims(request: &Seen) -> Value {
    let query = percent_decode_str(&request.path).decode_utf8_lossy();
    let asked = |name| query.split(['?', '&']).filter_map(move |field| field.strip_prefix(name));
    let access = asked("scope=repository:").filter_map(|scope| {
        let (name, actions) = scope.split_once(':')?;
        let actions: Vec<_> = actions.split(',').collect();
        Some(json!({"type": "repository", "name": name, "actions": actions}))
    });
    let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    json!({
        "iss": NAME, "aud": asked("service=").next(), "nbf": now, "exp": now + LIFETIME,
        "access": access.collect::<Vec<_>>(),
    })
}

fn sign(key: &EcdsaKeyPair, parts: [Value; 2]) -> String {
    let message = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let signature = key.sign(&SystemRandom::new(), message.as_bytes()).expect("there is entropy");
    format!("{message}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature))
}
