//! skopeo and containerd, with a real registry that demands tokens and redirects to a CDN for blobs.

mod containerd;
mod issuer;
mod registry;

use registry::Registry;
use serde_json::{Value, json};
use shoal_testnet::*;

use crate::stage::{Folder, Machine, Mirror, Story, USER, Upstream, sha256};

const IMAGE: &str = "fish/herring:latest";
const OCI: &str = "application/vnd.oci.image";

#[tokio::test]
#[ignore = "needs skopeo and docker-registry"]
async fn an_image_is_fetched_once_and_outlives_the_registry() -> Result<()> {
    let registry = Registry::start().await?;
    let layer = push(&registry, "first").await?;
    let cluster = before(&registry).await?;
    let [first, second, third] = cluster.first();

    assert_eq!(pulled_layer(first).await?, layer);
    let fetches = registry.cdn.fetches();
    assert_eq!(pulled_layer(second).await?, layer);
    assert_eq!(registry.cdn.fetches(), fetches);

    drop(registry);
    assert_eq!(pulled_layer(third).await?, layer);
    Ok(())
}

#[tokio::test]
#[ignore = "needs skopeo and docker-registry"]
async fn a_tag_that_has_moved_is_seen_at_once() -> Result<()> {
    let registry = Registry::start().await?;
    let cluster = before(&registry).await?;
    for (node, edition) in cluster.nodes().iter().zip(["first", "second"]) {
        let layer = push(&registry, edition).await?;
        assert_eq!(pulled_layer(node).await?, layer);
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs skopeo and docker-registry"]
async fn skopeo_logs_in() -> Result<()> {
    let registry = Registry::start().await?;
    push(&registry, "first").await?;
    let upstream = Upstream::before(registry.addr, registry).await?;
    let pull = async |mirror: &Mirror| {
        let machine = machine()?;
        let host = mirror.url.replace("http://", "");
        if let Some(password) = mirror.password {
            let login = ["login", "--tls-verify=false", "-u", USER, "-p", password, &host];
            machine.run("skopeo", &login).await?;
        }
        copy(&machine, &format!("docker://{host}/{IMAGE}"), "dir:image").await.map(drop)
    };
    Story { preset: "oci", upstream: &upstream, package: "/blobs/" }.with_login(&pull).await
}

async fn before(registry: &Registry) -> Result<Cluster> {
    let plan = Cluster::plan().flag("--origin", format!("http://{}", registry.addr));
    plan.flag("--preset", "oci").start(3).await
}

/// Builds an image, pushes it straight to the registry, and returns its one layer.
async fn push(registry: &Registry, edition: &str) -> Result<Vec<u8>> {
    let machine = machine()?;
    let home = &machine.home;
    home.write("edition", edition)?;
    machine.run("tar", &["-cf", "layer.tar", "edition"]).await?;
    let unpacked = sha256(home.read("layer.tar")?);
    let layer = home.gzipped("layer.tar")?;
    let config = json!({
        "architecture": "amd64", "os": "linux",
        "rootfs": {"type": "layers", "diff_ids": [format!("sha256:{unpacked}")]},
    });
    let manifest = json!({
        "schemaVersion": 2, "mediaType": format!("{OCI}.manifest.v1+json"),
        "config": add_blob(home, "config.v1+json", config.to_string().as_bytes())?,
        "layers": [add_blob(home, "layer.v1.tar+gzip", &layer)?],
    });
    home.write("image/manifest.json", manifest.to_string())?;
    copy(&machine, "dir:image", &format!("docker://{}/{IMAGE}", registry.addr)).await?;
    Ok(layer)
}

/// Returns the blob's descriptor.
fn add_blob(home: &Folder, kind: &str, content: &[u8]) -> Result<Value> {
    let hash = sha256(content);
    home.write(&format!("image/{hash}"), content)?;
    let kind = format!("{OCI}.{kind}");
    let digest = format!("sha256:{hash}");
    Ok(json!({"mediaType": kind, "digest": digest, "size": content.len()}))
}

async fn pulled_layer(node: &Node) -> Result<Vec<u8>> {
    let machine = machine()?;
    copy(&machine, &format!("docker://{}/{IMAGE}", node.at.http), "dir:image").await?;
    let manifest: Value = serde_json::from_slice(&machine.home.read("image/manifest.json")?)?;
    let digest = manifest["layers"][0]["digest"].as_str().unwrap_or_default();
    machine.home.read(&digest.replace("sha256:", "image/"))
}

fn machine() -> Result<Machine> {
    let mut machine = Machine::new()?;
    machine.home.write(".config/containers/registries.conf", "")?;
    machine.set("REGISTRY_AUTH_FILE", machine.home.path("auth.json"));
    // As root, skopeo would keep what it learns of blobs in /var/lib.
    machine.set("_CONTAINERS_ROOTLESS_UID", "1");
    Ok(machine)
}

async fn copy(machine: &Machine, from: &str, to: &str) -> Result<String> {
    let own_settings = ["--insecure-policy", "--registries.d=none", "--tmpdir=."];
    let plain_http = ["--src-tls-verify=false", "--dest-tls-verify=false"];
    machine.run("skopeo", &[&own_settings[..], &["copy", from, to], &plain_http].concat()).await
}
