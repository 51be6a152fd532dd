//! pip, with an index that keeps its files on a second host.

use serde_json::json;
use shoal_testnet::*;

use crate::stage::{Folder, Machine, python, sha256};

const JSON: &str = "application/vnd.pypi.simple.v1+json";

#[tokio::test]
#[ignore = "needs pip"]
async fn wheels_that_a_json_index_links_to_are_fetched_once_and_outlive_it() -> Result<()> {
    three_installs(Index::start(true).await?).await
}

#[tokio::test]
#[ignore = "needs pip"]
async fn wheels_that_an_html_index_links_to_are_fetched_once_and_outlive_it() -> Result<()> {
    three_installs(Index::start(false).await?).await
}

async fn three_installs(index: Index) -> Result<()> {
    let herring = index.publish("herring", "1.0", Some("sprat")).await?;
    let sprat = index.publish("sprat", "1.0", None).await?;
    let cluster = Cluster::before(&index.pages).flag("--preset", "pypi").start(3).await?;
    let [first, second, third] = cluster.first();

    let downloads = pip(first, &["download", "herring"]).await?.home;
    for wheel in [&herring, &sprat] {
        assert_eq!(downloads.read(wheel)?, index.files.read(&format!("packages/{wheel}"))?);
    }
    let fetches = index.file_host.fetches();
    assert_eq!(installed_version(second, "herring").await?, "1.0");
    assert_eq!(index.file_host.fetches(), fetches);

    index.pages.stop();
    index.file_host.stop();
    assert_eq!(installed_version(third, "herring").await?, "1.0");
    Ok(())
}

#[tokio::test]
#[ignore = "needs pip"]
async fn a_new_release_is_seen_at_once() -> Result<()> {
    let index = Index::start(true).await?;
    let cluster = Cluster::before(&index.pages).flag("--preset", "pypi").start(3).await?;
    for (node, version) in cluster.nodes().iter().zip(["1.0", "1.1"]) {
        index.publish("sprat", version, None).await?;
        assert_eq!(installed_version(node, "sprat").await?, version);
    }
    Ok(())
}

async fn pip(node: &Node, arguments: &[&str]) -> Result<Machine> {
    let mut machine = Machine::new()?;
    machine.set("PIP_CONFIG_FILE", "/dev/null");
    machine.set("PIP_DISABLE_PIP_VERSION_CHECK", "1");
    machine.set("PIP_RETRIES", "0");
    machine.set("PIP_INDEX_URL", node.url("/simple/"));
    machine.run(python()?, &[&["-m", "pip"], arguments].concat()).await?;
    Ok(machine)
}

async fn installed_version(node: &Node, name: &str) -> Result<String> {
    let machine = pip(node, &["install", "--target", ".", name]).await?;
    machine.run(python()?, &["-c", &format!("import {name}; print({name}.VERSION, end='')")]).await
}

struct Index {
    pages: Origin,
    file_host: Origin,
    files: Folder,
}

impl Index {
    async fn start(speaks_json: bool) -> Result<Self> {
        let files = Folder::new()?;
        let pages = Origin::with(&files, move |seen, files| async move {
            let as_json =
                speaks_json && seen.header("accept").is_some_and(|accept| accept.contains(JSON));
            let (form, kind) = if as_json { ("json", JSON) } else { ("html", "text/html") };
            (files.serve_compressed(&seen, &format!("{}index.{form}", seen.path)))
                .header("content-type", kind)
                .header("vary", "Accept")
                .cache_control("max-age=600, public")
        });
        let file_host = Origin::with(&files, async |seen, files| {
            (files.serve(&seen, &seen.path).header("content-type", "binary/octet-stream"))
                .cache_control("max-age=365000000, immutable, public")
        });
        Ok(Self { pages: pages.await?, file_host: file_host.await?, files })
    }

    /// Builds a wheel, makes it the project's only release, and returns its name.
    async fn publish(&self, name: &str, version: &str, needs: Option<&str>) -> Result<String> {
        let Wheel { name: wheel, content, metadata } = Wheel::build(name, version, needs).await?;
        let path = format!("/packages/{wheel}");
        self.files.write(&path, &content)?;
        self.files.write(&format!("{path}.metadata"), &metadata)?;

        let url = format!("{}{path}", self.file_host.url);
        let hash = sha256(content);
        let metadata_hash = sha256(metadata);
        let html = format!(
            r#"<!DOCTYPE html><a href="{url}#sha256={hash}"
               data-core-metadata="sha256={metadata_hash}">{wheel}</a>"#
        );
        let file = json!({
            "filename": wheel, "url": url, "hashes": {"sha256": hash},
            "core-metadata": {"sha256": metadata_hash},
        });
        let json = json!({"meta": {"api-version": "1.0"}, "name": name, "files": [file]});
        self.files.write(&format!("simple/{name}/index.html"), html)?;
        self.files.write(&format!("simple/{name}/index.json"), json.to_string())?;
        Ok(wheel)
    }
}

pub(crate) struct Wheel {
    pub(crate) name: String,
    pub(crate) content: Vec<u8>,
    metadata: String,
}

impl Wheel {
    /// Of one module, which has a `VERSION` and imports what it `needs`.
    pub(crate) async fn build(name: &str, version: &str, needs: Option<&str>) -> Result<Self> {
        let builder = Machine::new()?;
        let info = format!("{name}-{version}.dist-info");
        let module = format!("{name}.py");
        let wheel = format!("{name}-{version}-py3-none-any.whl");
        let (import, requires) = needs
            .map(|other| (format!("import {other}\n"), format!("Requires-Dist: {other}\n")))
            .unwrap_or_default();
        let metadata =
            format!("Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{requires}");
        builder.home.write(&module, format!("{import}VERSION = '{version}'\n"))?;
        for (file, text) in [
            ("METADATA", metadata.as_str()),
            ("WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"),
            (
                "RECORD",
                &format!("{module},,\n{info}/METADATA,,\n{info}/WHEEL,,\n{info}/RECORD,,\n"),
            ),
        ] {
            builder.home.write(&format!("{info}/{file}"), text)?;
        }
        builder.run(python()?, &["-m", "zipfile", "--create", &wheel, &module, &info]).await?;

        Ok(Self { content: builder.home.read(&wheel)?, name: wheel, metadata })
    }
}
