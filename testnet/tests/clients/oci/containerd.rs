//! containerd, which resolves a tag by `HEAD` and names the registry in `?ns=`.

use std::path::Path;

use shoal_testnet::*;

use super::{IMAGE, push, registry::Registry};
use crate::stage::{Machine, Mirror, Story, USER, Upstream, sha256};

/// Nothing listens there, so containerd has nothing to fall back on.
const FIRST: &str = "127.0.0.1:1";
const SECOND: &str = "127.0.0.1:2";

#[tokio::test]
#[ignore = "needs containerd, skopeo and docker-registry"]
async fn containerd() -> Result<()> {
    or_skip!(as_root());
    let registry = Registry::start().await?;
    let layer = push(&registry, "first").await?;
    let upstream = Upstream::before(registry.addr, registry).await?;
    let pull = async |mirror: &Mirror| expect_layer(mirror, FIRST, &layer).await;
    Story { preset: "oci", upstream: &upstream, package: "/blobs/" }.tell(pull).await
}

#[tokio::test]
#[ignore = "needs containerd, skopeo and docker-registry"]
async fn one_mirror_serves_two_registries_that_have_an_image_of_one_name() -> Result<()> {
    or_skip!(as_root());
    let registries = [(FIRST, Registry::start().await?), (SECOND, Registry::start().await?)];
    let sites = registries.iter().zip(["a", "b"]).map(|((name, registry), site)| {
        let addr = registry.addr;
        format!("sites.{site} = {{ preset = 'oci', origins = 'http://{addr}', registries = '{name}' }}\n")
    });
    let cluster = Cluster::configured(sites.collect::<String>()).start(1).await?;
    for (name, registry) in &registries {
        let layer = push(registry, name).await?;
        expect_layer(&Mirror::at(cluster.node(0)), name, &layer).await?;
    }
    Ok(())
}

fn as_root() -> Result<()> {
    anyhow::ensure!(rustix::process::geteuid().is_root(), "containerd needs root");
    Ok(())
}

async fn expect_layer(mirror: &Mirror, registry: &str, layer: &[u8]) -> Result<()> {
    let machine = Machine::new()?;
    let home = &machine.home;
    let socket = home.path("socket");
    let config = format!(
        "version = 2\nroot = '{}'\nstate = '{}'\ngrpc.address = '{socket}'\n\
         disabled_plugins = ['io.containerd.grpc.v1.cri', 'io.containerd.internal.v1.opt']",
        home.path("root"),
        home.path("state")
    );
    home.write("config.toml", config)?;
    let hosts = format!("[host.'{}']\ncapabilities = ['pull', 'resolve']", mirror.url);
    home.write(&format!("hosts/{registry}/hosts.toml"), hosts.replace('\'', "\""))?;
    let mut command = tethered("containerd")?;
    command.args(["--config", &home.path("config.toml")]);
    let _daemon = Process::spawn(&mut command, Path::new(&home.path("log")))?;
    eventually("containerd listens", async || Ok(Path::new(&socket).exists())).await?;

    let image = format!("{registry}/{IMAGE}");
    let login = mirror.password.map(|password| format!("--user={USER}:{password}"));
    let mut fetch = vec!["--address", &socket, "content", "fetch", "--hosts-dir=hosts"];
    fetch.extend(login.as_deref().into_iter().chain([image.as_str()]));
    machine.run("ctr", &fetch).await?;
    let stored = format!("root/io.containerd.content.v1.content/blobs/sha256/{}", sha256(layer));
    assert_eq!(home.read(&stored)?, layer);
    Ok(())
}
