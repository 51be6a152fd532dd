//! Container registries: several behind one mirror, the ping, and private blobs.

use shoal_testnet::*;

const TAG: &str = "/v2/app/manifests/latest";
/// Whose content is `blob`.
const BLOB: &str =
    "/v2/app/blobs/sha256:fa2c8cc4f28176bbeed4b736df569a34c79cd3723e9ec42f9674b4d46ac6b8b8";

async fn registry(name: &'static str) -> Result<Origin> {
    Origin::start(move |seen| async move {
        match seen.path.as_str() {
            BLOB => Reply::text("blob").cache_control("private, max-age=0"),
            "/v2/" => Reply::text("").header("www-authenticate", "Bearer realm=\"http://x\""),
            _ => Reply::text(name).cache_control("private"),
        }
    })
    .await
}

fn site(name: &str, origin: &Origin, more: &str) -> String {
    format!("sites.{name} = {{ origins = '{}', preset = 'oci', {more} }}\n", origin.url)
}

#[tokio::test]
async fn the_registry_that_containerd_names_chooses_the_site() -> Result<()> {
    let [a, b, hub] = [registry("a").await?, registry("b").await?, registry("hub").await?];
    let two = site("a", &a, "registries = 'a.example'")
        + &site("b", &b, "registries = ['b.example:5000', 'alias.example']");
    let cluster = Cluster::configured(&two).start(1).await?;
    let node = cluster.node(0);
    for (query, expected) in [("?ns=A.example", "a"), ("?ns=b.example%3A5000", "b")] {
        assert_eq!(node.get(&format!("{TAG}{query}")).await?.text(), expected);
    }
    assert_eq!(b.last().path, TAG);
    for query in ["?ns=b.example", "?ns=", ""] {
        assert_eq!(node.get(&format!("{TAG}{query}")).await?.status, 404, "{query}");
    }
    for name in ["alias.example", "b.example:5000"] {
        assert_eq!(node.get(&format!("{BLOB}?ns={name}")).await?.text(), "blob");
    }
    assert_eq!(b.fetches_of(BLOB), 1);

    let team =
        site("team", &a, "registries = 'team.example', prefix = '/v2/team', strip_prefix = false");
    cluster.write_config(&(two + &team + &site("hub", &hub, "registries = 'docker.io'")))?;
    node.ctl::<serde_json::Value>(&["reload"]).await?;
    assert_eq!(node.get(TAG).await?.text(), "hub");
    assert_eq!(node.get(&format!("{TAG}?ns=team.example")).await?.status, 404);
    Ok(())
}

#[tokio::test]
async fn shoal_answers_the_ping_unless_clients_are_to_log_in_at_the_registry() -> Result<()> {
    let origin = registry("a").await?;
    let config = site("own", &origin, "prefix = '/own', token_exchange = false")
        + &site("shared", &origin, "max_fetches = 9");
    let cluster = Cluster::configured(config).start(1).await?;
    let got = cluster.node(0).get("/v2/").await?;
    assert_eq!((got.status, got.header("www-authenticate"), origin.fetches()), (200, "", 0));
    assert_eq!(got.header("docker-distribution-api-version"), "registry/2.0");
    assert!(
        cluster.node(0).get("/own/v2/").await?.header("www-authenticate").starts_with("Bearer")
    );
    Ok(())
}

#[tokio::test]
async fn of_private_responses_only_a_blob_that_anybody_can_get_is_stored() -> Result<()> {
    let origin = registry("a").await?;
    let cluster = Cluster::before(&origin).flag("--preset", "oci").start(1).await?;
    let node = cluster.node(0);
    for _ in 0..2 {
        node.get(TAG).await?;
        node.get(BLOB).bearer("own").await?;
    }
    assert_eq!(origin.fetches(), 4);
    for query in ["?ns=a", "?ns=b", ""] {
        assert_eq!(node.get(&format!("{BLOB}{query}")).await?.text(), "blob");
    }
    assert_eq!(origin.fetches(), 5);
    Ok(())
}
