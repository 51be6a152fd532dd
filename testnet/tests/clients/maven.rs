//! Maven, with a repository that nginx serves.
//!
//! A build extension is resolved as any dependency is, and needs no plugin from a public repository.

use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY as SHA1, digest};
use shoal_testnet::*;

use crate::stage::{Folder, Machine, Mirror, Story, USER, Upstream, hex, python};

#[tokio::test]
#[ignore = "needs maven and nginx"]
async fn maven() -> Result<()> {
    let files = repository().await?;
    publish(&files, "fish", "herring", "1.0", "first").await?;
    let upstream = Upstream::of_files(&files).await?;
    let install = async |mirror: &Mirror| expect_jar(mirror, &files, "[1,)", "1.0").await;
    Story { preset: "maven", upstream: &upstream, package: ".jar" }.tell(install).await
}

#[tokio::test]
#[ignore = "needs maven and nginx"]
async fn a_new_release_and_a_new_snapshot_are_seen_at_once() -> Result<()> {
    let files = repository().await?;
    let upstream = Upstream::of_files(&files).await?;
    let cluster = Cluster::before(&upstream.origin).flag("--preset", "maven").start(2).await?;
    // nginx's tags hold the second and the size, so each edition is longer than the last.
    for (node, version) in cluster.nodes().iter().zip(["1.0", "1.0.1"]) {
        publish(&files, "fish", "herring", "0.1-SNAPSHOT", version).await?;
        expect_jar(&Mirror::at(node), &files, "0.1-SNAPSHOT", "0.1-SNAPSHOT").await?;
        publish(&files, "fish", "herring", version, version).await?;
        expect_jar(&Mirror::at(node), &files, "[1,)", version).await?;
    }
    Ok(())
}

async fn expect_jar(mirror: &Mirror, files: &Folder, wanted: &str, version: &str) -> Result<()> {
    let machine = Machine::new()?;
    let url = &mirror.url;
    let login = mirror.password.map(|password| {
        format!("<server><id>shoal</id><username>{USER}</username><password>{password}</password></server>")
    });
    let settings = format!(
        "<settings><localRepository>{}</localRepository><servers>{}</servers>
         <mirrors><mirror><id>shoal</id><mirrorOf>*</mirrorOf><url>{url}</url></mirror></mirrors></settings>",
        machine.home.path("local"),
        login.unwrap_or_default()
    );
    let repository = "<id>fish</id><url>https://example.org</url>";
    let build = format!(
        "<packaging>pom</packaging>
         <pluginRepositories><pluginRepository>{repository}</pluginRepository></pluginRepositories>
         <build><extensions><extension>{}</extension></extensions></build>",
        coordinates("fish", "herring", wanted)
    );
    machine.home.write("settings.xml", settings)?;
    machine.home.write("pom.xml", pom("app", "app", "1", &build))?;
    let settings = ["--settings", "settings.xml", "--global-settings", "settings.xml"];
    machine
        .run("mvn", &[&settings[..], &["--batch-mode", "--strict-checksums", "validate"]].concat())
        .await?;

    let jar = format!("fish/herring/{version}/herring-{version}.jar");
    assert_eq!(machine.home.read(&format!("local/{jar}"))?, files.read(&jar)?);
    Ok(())
}

/// Maven 3.8 adds plexus-utils to every extension.
async fn repository() -> Result<Folder> {
    let files = Folder::new()?;
    publish(&files, "org.codehaus.plexus", "plexus-utils", "1.1", "").await?;
    Ok(files)
}

/// Makes it the only version that the metadata lists.
async fn publish(files: &Folder, group: &str, name: &str, version: &str, text: &str) -> Result<()> {
    let builder = Machine::new()?;
    builder.home.write(&format!("edition{text}"), text)?;
    builder
        .run(python()?, &["-m", "zipfile", "--create", "built.jar", &format!("edition{text}")])
        .await?;
    let metadata = format!(
        "<metadata><versioning><versions><version>{version}</version></versions></versioning></metadata>"
    );
    for (file, content) in [
        (format!("{version}/{name}-{version}.jar"), builder.home.read("built.jar")?),
        (format!("{version}/{name}-{version}.pom"), pom(group, name, version, "").into()),
        ("maven-metadata.xml".to_owned(), metadata.into()),
    ] {
        let path = format!("{}/{name}/{file}", group.replace('.', "/"));
        files
            .write(&format!("{path}.sha1"), format!("{}  {text}", hex(digest(&SHA1, &content))))?;
        files.write(&path, content)?;
    }
    Ok(())
}

fn pom(group: &str, name: &str, version: &str, more: &str) -> String {
    let coordinates = coordinates(group, name, version);
    format!("<project><modelVersion>4.0.0</modelVersion>{coordinates}{more}</project>")
}

fn coordinates(group: &str, name: &str, version: &str) -> String {
    format!("<groupId>{group}</groupId><artifactId>{name}</artifactId><version>{version}</version>")
}
