//! The released `shoalctl` against today's nodes.

use anyhow::ensure;
use serde_json::Value;
use shoal_testnet::*;

use crate::{released, site::Site};

#[tokio::test]
#[ignore = "run by `make test-compat`"]
async fn the_released_shoalctl_operates_todays_cluster() -> Result<()> {
    let shoalctl = released("shoalctl")?;
    let site = Site::start().await?;
    let cluster = Cluster::before(&site.origin).start(3).await?;
    let node = cluster.node(0);
    let run = async |arguments: &[&str]| -> Result<Value> {
        let output = node.aim(&shoalctl, arguments).arg("--json").output().await?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{arguments:?}: {complaint}");
        Ok(serde_json::from_slice(&output.stdout)?)
    };
    site.warm(&cluster, 0..8).await?;

    assert_eq!(run(&["status"]).await?["nodes"][2]["report"]["ready"], true);
    assert_eq!(run(&["members"]).await?[1]["name"], "node2");
    assert_eq!(run(&["locate", "/1"]).await?["holders"].as_array().map(Vec::len), Some(2));
    assert!(run(&["ls"]).await?.to_string().contains("\"/7\""));
    run(&["verify"]).await?;
    run(&["reload"]).await?;

    run(&["prefetch", &node.url("/9")]).await?;
    assert!(site.read(node, 9).await?.is_hit());

    site.change(1);
    assert_eq!(run(&["purge", "/1"]).await?["applied"].as_array().map(Vec::len), Some(3));
    site.read(node, 1).await?;

    run(&["drain", "node3"]).await?;
    assert_eq!(run(&["undrain", "node3"]).await?["state"], "alive");
    Ok(())
}
