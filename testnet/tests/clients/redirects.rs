//! An origin that answers with a redirect to a signed URL on a second host.

use shoal_testnet::*;

use crate::stage::{Bucket, Folder};

const PATH: &str = "/fish/herring/resolve/0123456789abcdef0123456789abcdef01234567/weights";

#[tokio::test]
async fn the_body_is_fetched_once_and_kept_under_the_first_url_with_its_metadata() -> Result<()> {
    let (origin, bucket, secrets) = redirecting_origin().await?;
    secrets.write("token", "Bearer for-the-origin")?;
    let plan = following(&origin, &bucket).site("credentials_file", secrets.path("token"));
    let cluster = plan.start(3).await?;

    for node in cluster.nodes() {
        let got = node.get(PATH).await?;
        let head = node.request("HEAD", PATH).await?;
        assert_eq!(got.text(), "weights");
        for answer in [got, head] {
            assert_eq!(answer.status, 200);
            assert_eq!(answer.header("x-linked-etag"), "\"linked\"");
            assert_eq!(answer.header("x-repo-commit"), "0123");
            assert_eq!(answer.header("x-xet-hash"), "", "it would lead a client past the cache");
        }
    }
    assert_eq!((origin.fetches(), bucket.server.fetches()), (1, 1));
    assert_eq!(origin.last().header("authorization"), Some("Bearer for-the-origin"));
    assert_eq!(bucket.server.last().header("authorization"), None);
    Ok(())
}

#[tokio::test]
async fn a_clients_own_token_stays_with_the_first_host_and_its_file_is_not_shared() -> Result<()> {
    let (origin, bucket, _) = redirecting_origin().await?;
    let cluster = following(&origin, &bucket).start(3).await?;

    let got = cluster.node(0).get(PATH).header("authorization", "Bearer mine").await?;
    assert_eq!(got.text(), "weights");
    assert_eq!(bucket.server.last().header("authorization"), None);
    assert_eq!(cluster.node(1).get(PATH).await?.status, 401);
    Ok(())
}

#[tokio::test]
async fn a_redirect_to_an_unlisted_host_is_left_to_the_client_and_not_kept() -> Result<()> {
    let (origin, bucket, secrets) = redirecting_origin().await?;
    secrets.write("token", "Bearer for-the-origin")?;
    let plan = Cluster::before(&origin).flag("--preset", "huggingface");
    let cluster = plan.site("credentials_file", secrets.path("token")).start(1).await?;

    let first = cluster.node(0).get(PATH).await?;
    let second = cluster.node(0).get(PATH).await?;
    assert_eq!((first.status, bucket.server.fetches()), (302, 0));
    assert_ne!(first.header("location"), second.header("location"));
    Ok(())
}

async fn redirecting_origin() -> Result<(Origin, Bucket, Folder)> {
    let files = Folder::new()?;
    files.write("blob", "weights")?;
    let bucket = Bucket::of(&files).await?;
    let origin = Origin::with(&bucket, async |seen, bucket| match seen.header("authorization") {
        None => Reply::text("this model is gated").status(401),
        Some(_) => Reply::redirect(302, bucket.sign("/blob"))
            .header("x-linked-etag", "\"linked\"")
            .header("x-repo-commit", "0123")
            .header("x-xet-hash", "4567")
            .cache_control("no-store"),
    });
    Ok((origin.await?, bucket, Folder::new()?))
}

fn following(origin: &Origin, bucket: &Bucket) -> Plan {
    let plan = Cluster::before(origin).flag("--preset", "huggingface");
    plan.site("follow_redirects", bucket.server.addr)
}
