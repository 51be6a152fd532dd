//! A body whose URL names its digest.

use shoal_testnet::*;

use crate::stage::{Folder, sha256};

#[tokio::test]
async fn a_body_that_fails_its_digest_is_neither_delivered_whole_nor_kept() -> Result<()> {
    for (preset, before_digest) in [
        ("apt", "/dists/stable/main/by-hash/SHA256/"),
        ("oci", "/v2/herring/blobs/sha256:"),
        ("oci", "/v2/herring/manifests/sha256:"),
    ] {
        let files = Folder::new()?;
        let origin = Origin::with(&files, async |seen, files| files.serve(&seen, "body")).await?;
        let cluster = Cluster::before(&origin).flag("--preset", preset).start(3).await?;

        // One is held in memory, and the other streams through the disk.
        for size in [100, 5 << 20] {
            let [right, wrong] = [1, 2].map(|seed| Payload::new(seed, size));
            let path = format!("{before_digest}{}", sha256(right.bytes(0..size)));
            files.write("body", wrong.bytes(0..size))?;
            for node in cluster.nodes() {
                let status = node.get(&path).await.map(|got| got.status);
                assert!(matches!(status, Err(_) | Ok(502)), "{size} bytes at {path}: {status:?}");
            }

            files.write("body", right.bytes(0..size))?;
            cluster.node(0).get(&path).expect(right).await?;
            assert!(cluster.node(1).get(&path).expect(right).await?.is_hit());
        }
    }
    Ok(())
}
