//! dnf, with a repository that createrepo_c makes and nginx serves.

use std::{
    fs::File,
    time::{Duration, SystemTime},
};

use shoal_testnet::*;

use crate::stage::{Folder, Machine, Mirror, Story, USER, Upstream};

#[tokio::test]
#[ignore = "needs dnf, rpm, createrepo_c and nginx"]
async fn dnf() -> Result<()> {
    let files = Folder::new()?;
    publish(&files, 1, "--unique-md-filenames").await?;
    let upstream = Upstream::of_files(&files).await?;
    let install = async |mirror: &Mirror| expect_version(mirror, 1).await;
    Story { preset: "rpm", upstream: &upstream, package: ".rpm" }.tell(install).await
}

#[tokio::test]
#[ignore = "needs dnf, rpm, createrepo_c and nginx"]
async fn a_new_release_is_seen_at_once_however_the_indexes_are_named() -> Result<()> {
    for naming in ["--unique-md-filenames", "--simple-md-filenames"] {
        let files = Folder::new()?;
        let upstream = Upstream::of_files(&files).await?;
        let cluster = Cluster::before(&upstream.origin).flag("--preset", "rpm").start(2).await?;
        for (node, version) in cluster.nodes().iter().zip(1..) {
            publish(&files, version, naming).await?;
            expect_version(&Mirror::at(node), version).await?;
        }
    }
    Ok(())
}

/// Does all of an install but to run rpm, which would need root.
async fn expect_version(mirror: &Mirror, version: u64) -> Result<()> {
    let machine = Machine::new()?;
    let login = mirror.password.map(|password| format!("username={USER}\npassword={password}"));
    let settings = format!(
        "[main]\nreposdir=/dev/null\nplugins=0\nretries=1\nskip_if_unavailable=0\n\
         [shoal]\nbaseurl={}/\ngpgcheck=0\n{}\n",
        mirror.url,
        login.unwrap_or_default()
    );
    machine.home.write("dnf.conf", settings)?;
    let place = format!("--installroot={}", machine.home.path("root"));
    let config = format!("--config={}", machine.home.path("dnf.conf"));
    let install = ["install", "-y", "--downloadonly", "--destdir=got", "herring"];
    machine.run("dnf", &[&[&place, &config, "--releasever=1"], &install[..]].concat()).await?;
    let package = format!("got/herring-{version}-1.noarch.rpm");
    assert!(machine.run("rpm", &["--checksig", &package]).await?.ends_with("digests OK\n"));
    Ok(())
}

async fn publish(files: &Folder, version: u64, naming: &str) -> Result<()> {
    let builder = Machine::new()?;
    let spec = format!(
        "Name: herring\nVersion: {version}\nRelease: 1\nSummary: A fish\nLicense: MIT\n\
         BuildArch: noarch\n%description\nA fish.\n%files\n"
    );
    builder.home.write("herring.spec", spec)?;
    let output = format!("_rpmdir {}", files.path(""));
    builder.run("rpmbuild", &["-bb", "--define", &output, "herring.spec"]).await?;
    builder.run("createrepo_c", &[naming, &files.path("")]).await?;
    // nginx's tags hold only the second and the size.
    let published = SystemTime::now() - Duration::from_hours(10 - version);
    for index in files_in(files.path("repodata").as_ref()) {
        File::open(index)?.set_modified(published)?;
    }
    Ok(())
}
