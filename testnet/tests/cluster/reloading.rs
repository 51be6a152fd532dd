//! Changing settings, certificates and the secret while the cluster serves.

use std::fs;

use rustix::process::Signal;
use shoal_api::{Reloaded, Secret, State, Status};
use shoal_testnet::*;

use crate::{
    front_door::{curl_tls, with_tls},
    plain_origin, sweep,
};

async fn warnings(node: &Node) -> Result<Vec<String>> {
    let status: Status = node.api("/v1/status").await?;
    let of_node = |node: shoal_api::NodeStatus| {
        let warnings = node.report.into_iter().flat_map(|report| report.warnings);
        // That one depends on the machine.
        let warnings = warnings.filter(|warning| !warning.starts_with("its volume has room"));
        warnings.map(move |warning| format!("{}: {warning}", node.member.name))
    };
    Ok(status.nodes.into_iter().flat_map(of_node).collect())
}

#[tokio::test]
async fn a_reload_drops_no_connection_and_a_bad_file_changes_nothing() -> Result<()> {
    let gate = Gate::default();
    let old = Origin::with(&gate, async |_, gate| Reply::text("old").pause_at(1, &gate)).await?;
    let new = plain_origin().await?;
    let cluster = Cluster::configured(format!("origin = '{}'", old.url)).start(3).await?;
    let [a, b] = cluster.first();
    let in_flight = a.get("/slow").begin().await?;

    cluster.write_config(&format!("origin = '{}'\nmemory_size = '1g'", new.url))?;
    a.signal(Signal::HUP)?;
    let is_flagged =
        async || Ok(warnings(b).await? == ["node1: its sites differ from those of other nodes"]);
    eventually("the odd node is flagged", is_flagged).await?;

    let reloaded: Vec<Reloaded> = b.ctl(&["reload"]).await?;
    assert!(
        reloaded.len() == 3 && reloaded.iter().all(|node| node.needs_restart == ["memory_size"])
    );
    assert_eq!(warnings(b).await?, [""; 0]);

    cluster.write_config("\norigni = 'x'")?;
    assert!(b.ctl::<Vec<Reloaded>>(&["reload"]).await.is_err());
    assert!(warnings(b).await?[0].contains("line 2: unknown key `origni`"));
    assert_eq!(a.get("/a").await?.text(), "/a");

    gate.open();
    assert_eq!(in_flight.rest().await?.text(), "old");
    Ok(())
}

#[tokio::test]
async fn a_reload_takes_up_a_renewed_certificate() -> Result<()> {
    let origin = plain_origin().await?;
    let old = Certificates::new("a.example")?;
    let new = Certificates::new("a.example")?;
    let cluster = with_tls(&origin, &[&old]).await?;
    let node = cluster.node(0);

    fs::copy(&new.cert_file, &old.cert_file)?;
    assert!(node.ctl::<Vec<Reloaded>>(&["reload"]).await.is_err(), "the key is still the old one");
    assert_eq!(curl_tls(node, "a.example", &old, "--http2").await?, "/a 2");

    fs::copy(&new.key_file, &old.key_file)?;
    node.ctl::<Vec<Reloaded>>(&["reload"]).await?;
    assert_eq!(curl_tls(node, "a.example", &new, "--http2").await?, "/a 2");
    Ok(())
}

#[tokio::test]
async fn the_secret_is_rotated_without_a_miss_and_locks_out_a_node_that_keeps_the_old_one()
-> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::configured(format!("origin = '{}'", origin.url)).start(4).await?;
    let [a, b, c, left_behind] = cluster.first();
    let old = fs::read_to_string(&a.secret_file)?;
    let new = Secret::generate().expose().to_owned();
    let old_token = format!("Bearer {}", a.token()?);
    let both = format!("origin = '{}'\ncluster.also_accept_secret_file = 'other'", origin.url);
    for _ in 0..2 {
        sweep(100, |n| cluster.node(n)).await?;
    }
    eventually("all are copied", async || Ok(cluster.total("shoal_objects").await? == 200.0))
        .await?;

    for (own, other, config) in [
        (&old, &new, &both),
        (&new, &old, &both),
        (&new, &old, &format!("origin = '{}'", origin.url)),
    ] {
        fs::write(&a.secret_file, own)?;
        fs::write(cluster.dir().join("other"), other)?;
        cluster.write_config(config)?;
        for node in [a, b, c] {
            node.ctl::<Vec<Reloaded>>(&["reload", &node.name]).await?;
            assert_eq!(sweep(100, |n| cluster.node(n % 3)).await?, 100);
        }
    }

    eventually("it is locked out", async || Ok(a.sees(left_behind).await? == Some(State::Down)))
        .await?;
    assert_eq!((a.sees(b).await?, a.sees(c).await?), (Some(State::Alive), Some(State::Alive)));
    let members = Call::new("GET", &format!("http://{}/v1/members", a.at.admin));
    assert_eq!(members.header("authorization", old_token).await?.status, 401);
    Ok(())
}
