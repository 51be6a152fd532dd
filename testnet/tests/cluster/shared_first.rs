//! Reads with `If-Match` or a login that the shared cache can answer all the same.

use shoal_testnet::*;

use crate::{MIB, Switch};

#[tokio::test]
async fn a_condition_that_holds_is_a_hit_and_one_that_fails_is_for_the_origin() -> Result<()> {
    fn file(version: usize) -> Payload {
        Payload::new(version as u64, 3 * MIB)
    }
    let version = Switch::default();
    let origin = Origin::with(&version, async |seen, version| {
        let file = file(version.get());
        match seen.header("if-match") {
            Some(tag) if tag != file.etag() => Reply::text("").status(412),
            _ => Reply::file(&seen, file).max_age(3600),
        }
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    cluster.node(0).get("/file").header("if-match", file(0).etag()).expect(file(0)).await?;
    for node in cluster.nodes() {
        let got = node.get("/file").header("if-match", file(0).etag()).range("10-19").await?;
        assert!(got.status == 206 && got.body == file(0).bytes(10..20), "{got:?}");
    }
    assert_eq!(origin.fetches(), 1);

    version.set(1);
    let node = cluster.node(0);
    node.get("/file").header("if-match", file(1).etag()).expect(file(1)).await?;
    for tag in ["\"other\"".to_owned(), format!("W/{}", file(0).etag())] {
        assert_eq!(node.get("/file").header("if-match", tag).await?.status, 412);
    }
    Ok(())
}

#[tokio::test]
async fn a_public_model_is_shared_with_those_who_are_logged_in_and_a_gated_one_never() -> Result<()>
{
    let origin = Origin::start(async |seen| {
        let is_open =
            seen.path.starts_with("/open") || seen.header("authorization") == Some("Bearer ann");
        let reply = if is_open { Reply::text("weights") } else { Reply::text("gated").status(401) };
        reply.cache_control("public, max-age=3600")
    })
    .await?;
    let cluster = Cluster::before(&origin).flag("--preset", "huggingface").start(3).await?;
    let [open, gated] =
        ["open", "gated"].map(|it| format!("/{it}/m/resolve/{}/w.bin", "a".repeat(40)));
    for (node, user) in cluster.nodes().iter().zip(["ann", "bob", "cat"]) {
        assert_eq!(node.get(&open).bearer(user).await?.text(), "weights");
    }
    assert_eq!((origin.fetches(), origin.last().header("authorization")), (1, None));

    for node in cluster.nodes() {
        assert_eq!(node.get(&gated).bearer("ann").await?.text(), "weights");
        assert_eq!(node.get(&gated).bearer("bob").await?.status, 401);
        assert_eq!(node.get(&gated).await?.status, 401);
    }
    origin.stop();
    assert_eq!(cluster.node(0).get(&gated).await?.status, 502);
    Ok(())
}
