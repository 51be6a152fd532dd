//! Origins' names that move, have several addresses, or cannot be resolved.
//!
//! The node has a mount namespace of its own, in which the test's files are the system's.

use std::{fs, net::SocketAddr, path::PathBuf, process::Command};

use anyhow::ensure;
use futures_util::future::try_join_all;
use shoal_testnet::*;
use tempfile::TempDir;
use tokio::net::{TcpListener, UdpSocket};

use crate::MIB;

struct Resolver {
    dir: TempDir,
    /// A name server that never answers.
    silent: UdpSocket,
}

impl Resolver {
    /// Fails without the privilege to mount.
    async fn new() -> Result<Self> {
        let can_mount = Command::new("unshare").args(["--mount", "true"]).status()?.success();
        ensure!(can_mount, "this needs to mount");
        let address = Addresses::random().http.ip();
        let resolver = Self { dir: TempDir::new()?, silent: UdpSocket::bind((address, 53)).await? };
        fs::write(
            resolver.file("resolv.conf"),
            format!("nameserver {address}\noptions timeout:30\n"),
        )?;
        fs::write(resolver.file("nsswitch.conf"), "hosts: files dns\n")?;
        resolver.set_hosts("")?;
        Ok(resolver)
    }

    fn set_hosts(&self, lines: &str) -> Result<()> {
        Ok(fs::write(self.file("hosts"), lines)?)
    }

    fn plan(&self, config: String) -> Plan {
        let script =
            "for file in hosts resolv.conf nsswitch.conf; do mount --bind $0/$file /etc/$file; done
                      exec \"$@\"";
        let dir = self.dir.path().to_string_lossy();
        Cluster::configured(config).through(&["unshare", "--mount", "sh", "-ec", script, &dir])
    }

    fn file(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }
}

/// It answers with its own address, on a port that all have in common.
async fn origin_at(address: SocketAddr) -> Result<Origin> {
    Origin::on(
        TcpListener::bind(address).await?,
        None,
        move |_| async move { Reply::text(address) },
    )
}

fn site_on(name: &str, port: u16) -> String {
    format!("[sites.web]\norigins = 'http://{name}:{port}'\n")
}

#[tokio::test]
async fn a_silent_resolver_delays_no_disk_hit_and_the_last_address_is_kept() -> Result<()> {
    const FILE: Payload = Payload::new(1, 3 * MIB);
    let resolver = or_skip!(Resolver::new().await);
    let origin = Origin::start(async |seen| Reply::file(&seen, FILE).max_age(600)).await?;
    resolver.set_hosts("127.0.0.1 origin.test\n")?;
    let unknown = "[sites.unknown]\norigins = 'http://unknown.test'\nprefix = '/unknown'\n\
                   connect_timeout = '10m'";
    let cluster =
        resolver.plan(site_on("origin.test", origin.addr.port()) + unknown).start(1).await?;
    let node = cluster.node(0);
    node.get("/file").expect(FILE).await?;
    cluster.copies_reach("/file", 1).await?;

    resolver.set_hosts("")?;
    let misses = (0..100).map(|n| node.get(&format!("/unknown/{n}")).into_future());
    let misses = tokio::spawn(try_join_all(misses));
    resolver.silent.recv(&mut [0; 512]).await?;
    assert!(node.get("/file").expect(FILE).await?.is_hit());
    assert!(!misses.is_finished());

    // A refused connection has the name looked up again.
    let address = origin.addr;
    drop(origin);
    let is_asked = async || {
        node.get("/other").await?;
        let mut query = [0; 512];
        let length = resolver.silent.try_recv(&mut query)?;
        Ok(query[..length].windows(6).any(|label| label == b"origin"))
    };
    eventually("the resolver is asked for the origin", is_asked).await?;
    let _origin = origin_at(address).await?;
    eventually("it is reached", async || Ok(node.get("/other").await?.status == 200)).await
}

#[tokio::test]
async fn a_name_that_moves_is_followed_while_the_old_address_still_answers() -> Result<()> {
    let resolver = or_skip!(Resolver::new().await);
    let old = origin_at(Addresses::random().http).await?;
    let new = origin_at(Addresses::random().http).await?;
    resolver.set_hosts(&format!("{} origin.test\n", old.addr.ip()))?;
    let cluster = resolver.plan(site_on("origin.test", old.addr.port())).start(1).await?;
    let reaches = async |origin: &Origin| {
        Ok(cluster.node(0).get("/").await?.text() == origin.addr.to_string())
    };
    assert!(reaches(&old).await?);

    resolver.set_hosts(&format!("{} origin.test\n", new.addr.ip()))?;
    within(std::time::Duration::from_secs(60), "it is followed", async || reaches(&new).await).await
}

#[tokio::test]
async fn both_address_families_are_tried() -> Result<()> {
    let resolver = or_skip!(Resolver::new().await);
    resolver.set_hosts("::1 origin.test\n127.0.0.1 origin.test\n")?;
    for address in ["127.0.0.1:0", "[::1]:0"] {
        let listener = or_skip!(TcpListener::bind(address).await);
        let origin = Origin::on(listener, None, async |_| Reply::text("found"))?;
        let cluster = resolver.plan(site_on("origin.test", origin.addr.port())).start(1).await?;
        assert_eq!(cluster.node(0).get("/").await?.text(), "found", "{address}");
    }
    Ok(())
}
