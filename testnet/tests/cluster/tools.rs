//! `shoalctl` and `shoal-testnet up`, as people use them.

use std::process::Stdio;

use anyhow::Context;
use serde_json::{Value, json};
use shoal_testnet::*;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

use crate::plain_origin;

#[tokio::test]
async fn shoalctl_describes_the_cluster_through_any_node() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, secondary, other] = cluster.roles("/a").await?;
    other.get("/a").await?;

    let location =
        json!({"primary": primary.name, "secondary": secondary.name, "holders": [primary.name]});
    assert_eq!(other.ctl::<Value>(&["locate", "/a"]).await?, location);
    assert_eq!(primary.ctl::<Value>(&["locate", &other.url("/a")]).await?, location);

    let first = cluster.node(0);
    let members: Value = other.ctl(&["members"]).await?;
    let expected = json!({
        "name": "node1", "id": members[0]["id"], "state": "alive", "http": first.url(""),
        "peer": first.at.peer, "zone": null, "weight": 10u64 << 30,
    });
    assert_eq!(members[0], expected);

    secondary.kill();
    let table = String::from_utf8(other.shoalctl(&["status"])?.output().await?.stdout)?;
    assert!(
        table.contains("OBJECTS")
            && table.contains(&format!("{}: it does not answer", secondary.name))
    );
    let error = secondary.ctl::<Value>(&["status"]).await.unwrap_err().to_string();
    assert!(error.contains("cannot reach") && error.contains("--admin"), "{error}");
    Ok(())
}

#[tokio::test]
async fn up_kills_restarts_and_adds_nodes_and_cleans_up() -> Result<()> {
    let mut up = tokio::process::Command::from(tethered(binary("shoal-testnet")?)?)
        .args(["up", "--nodes", "2"])
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()?;
    let mut keyboard = up.stdin.take().context("stdin")?;
    let mut screen = BufReader::new(up.stdout.take().context("stdout")?).lines();
    let mut after = async |start: &str| loop {
        let line = screen.next_line().await?.with_context(|| format!("it never said {start:?}"))?;
        if let Some(rest) = line.trim().strip_prefix(start) {
            return Ok::<_, anyhow::Error>(
                rest.split_whitespace().next().unwrap_or_default().to_owned(),
            );
        }
    };
    let url = after("curl -i ").await?;
    let dir = after("Logs are in ").await?;
    assert!(Call::new("GET", &url).await?.text().contains("origin fetch 1"));

    keyboard.write_all(b"kill 2\nrestart 2\nadd\n").await?;
    after("node2  stopped").await?;
    let third = after("node3  running").await?;
    assert_eq!(Call::new("GET", &format!("{third}/hello")).await?.status, 200);

    keyboard.write_all(b"quit\n").await?;
    assert!(up.wait().await?.success());
    assert!(Call::new("GET", &url).await.is_err());
    assert!(!std::path::Path::new(dir.trim_end_matches('.')).exists());
    Ok(())
}
