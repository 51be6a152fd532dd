//! A mirror in mid-upgrade. The release knows neither compressed indexes nor entries without a body.

use serde_json::Value;
use shoal_testnet::*;

use crate::released;

async fn registry() -> Result<Origin> {
    Origin::start(async |seen| {
        let host = seen.header("host").unwrap_or_default();
        let text = match seen.path.ends_with(".tgz") {
            true => "\0tarball".to_owned(),
            false => format!(r#"{{"tarball":"http://{host}/a.tgz"}}"#),
        };
        let is_accepted = seen.header("accept-encoding").is_some_and(|it| it.contains("zstd"));
        let reply = match zstd::encode_all(text.as_bytes(), 1) {
            Ok(packed) if is_accepted => Reply::bytes(packed).header("content-encoding", "zstd"),
            _ => Reply::text(text),
        };
        let reply = reply.header("content-type", "application/json").header("etag", "\"1\"");
        reply.header("vary", "Accept-Encoding")
    })
    .await
}

async fn install(node: &Node, name: usize) -> Result<()> {
    let document = node.get(&format!("/{name}")).header("accept", "application/json").await?;
    assert_eq!(document.text(), format!(r#"{{"tarball":"{}"}}"#, node.url("/a.tgz")));
    let tarball = node.get(&format!("/{name}.tgz")).header("accept-encoding", "gzip").await?;
    assert_eq!(tarball.text(), "\0tarball");
    Ok(())
}

#[tokio::test]
#[ignore = "run by `make test-compat`"]
async fn both_releases_give_whole_and_readable_bodies_and_agree_on_the_sites() -> Result<()> {
    let origin = registry().await?;
    let plan = Cluster::before(&origin).flag("--preset", "npm");
    let cluster = plan.program(released("shoald")?).start(2).await?;
    let [old, new] = cluster.first();
    new.stop().await?;
    new.install(None);
    new.start().await?;
    cluster.agree().await?;

    let path = cluster.path_on(new, "/document").await?;
    assert_eq!(old.request("HEAD", &path).await?.status, 200);
    cluster.copies_reach(&path, 2).await?;
    assert!(old.get(&path).await?.text().contains("tarball"));
    for name in 0..16 {
        new.request("HEAD", &format!("/{name}.tgz")).await?;
        install(new, name).await?;
        install(old, name).await?;
    }
    let status: Value = old.ctl(&["status"]).await?;
    assert!(!status.to_string().contains("sites differ"), "{status}");
    Ok(())
}

#[tokio::test]
#[ignore = "run by `make test-compat`"]
async fn what_the_release_has_stored_serves_offline_after_the_upgrade() -> Result<()> {
    let origin = registry().await?;
    let plan = Cluster::before(&origin).flag("--preset", "npm");
    let cluster = plan.program(released("shoald")?).start(1).await?;
    let node = cluster.node(0);
    install(node, 0).await?;
    node.stop().await?;
    origin.stop();
    node.install(None);
    node.start().await?;
    install(node, 0).await
}
