//! The token exchange of a private OCI registry, with the site's own credentials.

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::json;
use shoal_testnet::*;

use crate::stage::Folder;

const LOGIN: &str = "robot:right";
const MANIFEST: &str = "/v2/fish/herring/manifests/latest";

#[tokio::test]
async fn credentials_buy_one_token_for_all_reads_of_a_repository() -> Result<()> {
    let (registry, issuer) = private_registry().await?;
    let (cluster, _secrets) = logged_in(&registry, LOGIN).await?;

    for path in [MANIFEST, "/v2/fish/herring/tags/list", "/v2/fish/herring/referrers/sha256:0"] {
        assert_eq!(cluster.node(0).get(path).await?.text(), path);
    }
    assert_eq!(issuer.fetches(), 1);
    assert_eq!(issuer.last().path, "/token?service=hub&scope=repository%3Afish%2Fherring%3Apull");
    Ok(())
}

#[tokio::test]
async fn with_wrong_credentials_the_client_gets_the_registrys_challenge() -> Result<()> {
    let (registry, issuer) = private_registry().await?;
    let (cluster, _secrets) = logged_in(&registry, "robot:wrong").await?;

    let got = cluster.node(0).get(MANIFEST).await?;
    assert_eq!((got.status, issuer.fetches()), (401, 1));
    assert!(got.header("www-authenticate").contains(&issuer.url));
    Ok(())
}

#[tokio::test]
async fn a_write_gets_neither_the_credentials_nor_a_token() -> Result<()> {
    let (registry, _issuer) = private_registry().await?;
    let (cluster, _secrets) = logged_in(&registry, LOGIN).await?;

    assert_eq!(cluster.node(0).get(MANIFEST).await?.status, 200);
    assert_eq!(cluster.node(0).request("PUT", MANIFEST).await?.status, 401);
    assert_eq!(registry.last().header("authorization"), None);
    Ok(())
}

/// The registry, and its token server.
async fn private_registry() -> Result<(Origin, Origin)> {
    let issuer = Origin::start(async |seen| {
        let login = format!("Basic {}", BASE64_STANDARD.encode(LOGIN));
        if seen.header("authorization") == Some(&login) {
            Reply::text(json!({"access_token": "granted", "expires_in": 300}))
        } else {
            Reply::text(json!({"details": "incorrect password"})).status(401)
        }
    })
    .await?;
    let challenge = format!(
        r#"Bearer realm="{}/token",service="hub",scope="repository:fish/herring:pull""#,
        issuer.url
    );
    let registry =
        Origin::with(&challenge, async |seen, challenge| match seen.header("authorization") {
            Some("Bearer granted") => Reply::text(seen.path),
            _ => Reply::text("").status(401).header("www-authenticate", challenge),
        });
    Ok((registry.await?, issuer))
}

async fn logged_in(registry: &Origin, login: &str) -> Result<(Cluster, Folder)> {
    let secrets = Folder::new()?;
    secrets.write("login", format!("{login}\n"))?;
    let plan = Cluster::before(registry).flag("--preset", "oci");
    Ok((plan.site("credentials_file", secrets.path("login")).start(1).await?, secrets))
}
