//! micromamba, with a channel that nginx serves.

use serde_json::json;
use shoal_testnet::*;

use crate::stage::{Folder, Machine, Mirror, Story, Upstream, python, sha256};

#[tokio::test]
#[ignore = "needs micromamba and nginx"]
async fn micromamba() -> Result<()> {
    or_skip!(system_program("micromamba"));
    let files = Folder::new()?;
    publish(&files, "1.0").await?;
    let upstream = Upstream::of_files(&files).await?;
    let install = async |mirror: &Mirror| expect_version(mirror, "1.0").await;
    Story { preset: "conda", upstream: &upstream, package: ".tar.bz2" }.tell(install).await
}

#[tokio::test]
#[ignore = "needs micromamba and nginx"]
async fn a_new_release_is_seen_at_once() -> Result<()> {
    or_skip!(system_program("micromamba"));
    let files = Folder::new()?;
    let upstream = Upstream::of_files(&files).await?;
    let cluster = Cluster::before(&upstream.origin).flag("--preset", "conda").start(2).await?;
    // nginx's tags hold the second and the size, so the second index is longer.
    for (node, version) in cluster.nodes().iter().zip(["1.0", "1.0.10"]) {
        publish(&files, version).await?;
        expect_version(&Mirror::at(node), version).await?;
    }
    Ok(())
}

async fn expect_version(mirror: &Mirror, version: &str) -> Result<()> {
    let mut machine = Machine::new()?;
    machine.set("MAMBA_ROOT_PREFIX", machine.home.path("mamba"));
    let channel = format!("--channel={}/fish", mirror.url_with_login());
    let only_there = ["--no-rc", "--override-channels", &channel, "--platform=linux-64"];
    let create = ["create", "--yes", "--prefix", &machine.home.path("env"), "herring"];
    machine.run("micromamba", &[&create[..], &only_there].concat()).await?;
    assert_eq!(machine.home.read("env/share/herring")?, version.as_bytes());
    Ok(())
}

/// Makes it the only version.
async fn publish(files: &Folder, version: &str) -> Result<()> {
    let builder = Machine::new()?;
    let mut record = json!({
        "name": "herring", "version": version, "build": "0", "build_number": 0,
        "depends": [], "subdir": "noarch", "noarch": "generic",
    });
    let path = json!({
        "_path": "share/herring", "path_type": "hardlink",
        "sha256": sha256(version), "size_in_bytes": version.len(),
    });
    builder.home.write("info/index.json", record.to_string())?;
    builder
        .home
        .write("info/paths.json", json!({"paths": [path], "paths_version": 1}).to_string())?;
    builder.home.write("share/herring", version)?;
    builder
        .run(python()?, &["-m", "tarfile", "--create", "built.tar.bz2", "info", "share"])
        .await?;

    let name = format!("herring-{version}-0.tar.bz2");
    let content = builder.home.read("built.tar.bz2")?;
    record["sha256"] = sha256(&content).into();
    record["size"] = content.len().into();
    files.write(&format!("fish/noarch/{name}"), content)?;
    let index = json!({"info": {"subdir": "noarch"}, "packages": {name: record}});
    files.write("fish/noarch/repodata.json", index.to_string())
}
