//! npm, with a registry that links to its tarballs by absolute URL.

use base64::{Engine, prelude::BASE64_STANDARD};
use ring::digest::{SHA512, digest};
use serde_json::json;
use shoal_testnet::*;

use crate::stage::{Folder, Machine};

const ABBREVIATED: &str = "application/vnd.npm.install-v1+json";
/// With a scope, whose slash npm escapes.
const NAME: &str = "@fish/herring";

#[tokio::test]
#[ignore = "needs npm"]
async fn a_tarball_is_fetched_once_and_outlives_the_registry() -> Result<()> {
    let registry = Registry::start().await?;
    let tarball = registry.publish("1.0.0").await?;
    let cluster = Cluster::before(&registry.origin).flag("--preset", "npm").start(3).await?;
    let [first, second, third] = cluster.first();

    assert_eq!(installed_version(first).await?, "1.0.0");
    assert_eq!(installed_version(second).await?, "1.0.0");
    assert_eq!(registry.origin.fetches_of(&tarball), 1);

    registry.origin.stop();
    assert_eq!(installed_version(third).await?, "1.0.0");
    Ok(())
}

#[tokio::test]
#[ignore = "needs npm"]
async fn a_new_release_is_seen_at_once() -> Result<()> {
    let registry = Registry::start().await?;
    let cluster = Cluster::before(&registry.origin).flag("--preset", "npm").start(3).await?;
    for (node, version) in cluster.nodes().iter().zip(["1.0.0", "1.1.0"]) {
        registry.publish(version).await?;
        assert_eq!(installed_version(node).await?, version);
    }
    Ok(())
}

#[tokio::test]
async fn an_audit_is_a_read_and_gets_the_sites_credentials() -> Result<()> {
    let files = Folder::new()?;
    files.write("credentials", "Bearer upstream")?;
    files.write("readers", "Bearer reader")?;
    let origin = Origin::start(async |seen| Reply::bytes(seen.body)).await?;
    let plan = Cluster::before(&origin).flag("--preset", "npm");
    let plan = plan.site("credentials_file", files.path("credentials"));
    let cluster = plan.site("readers_file", files.path("readers")).start(1).await?;
    let post = |path| cluster.node(0).request("POST", path).bearer("reader").body("{}");

    assert_eq!(post("/-/npm/v1/security/advisories/bulk").await?.text(), "{}");
    assert_eq!(origin.last().header("authorization"), Some("Bearer upstream"));
    assert_eq!(post("/-/npm/v1/tokens").await?.status, 403);
    Ok(())
}

async fn installed_version(node: &Node) -> Result<String> {
    let mut machine = Machine::new()?;
    machine.set("npm_config_globalconfig", machine.home.path("no-npmrc"));
    machine.set("npm_config_update_notifier", "false");
    machine.set("npm_config_fetch_retries", "0");
    machine.set("npm_config_registry", node.url("/"));
    machine.home.write("package.json", "{}")?;
    machine.run("npm", &["install", NAME]).await?;
    machine.run("node", &["-e", &format!("process.stdout.write(require('{NAME}'))")]).await
}

struct Registry {
    origin: Origin,
    files: Folder,
}

impl Registry {
    async fn start() -> Result<Self> {
        let files = Folder::new()?;
        let origin = Origin::with(&files, async |seen, files| {
            // The CDN before the public registry sets a cookie on everything.
            answer(&seen, &files).header("set-cookie", format!("_cfuvid={}", seen.number))
        });
        Ok(Self { origin: origin.await?, files })
    }

    /// Packs a version, makes it the only one, and returns the path of its tarball.
    async fn publish(&self, version: &str) -> Result<String> {
        let builder = Machine::new()?;
        let mut manifest = json!({"name": NAME, "version": version});
        builder.home.write("package/package.json", manifest.to_string())?;
        builder.home.write("package/index.js", format!("module.exports = '{version}'"))?;
        builder.run("tar", &["-czf", "built.tgz", "package"]).await?;

        let path = format!("/{NAME}/-/herring-{version}.tgz");
        let content = builder.home.read("built.tgz")?;
        manifest["dist"] = json!({
            "tarball": format!("{}{path}", self.origin.url),
            "integrity": format!("sha512-{}", BASE64_STANDARD.encode(digest(&SHA512, &content))),
        });
        let packument = json!({"name": NAME, "dist-tags": {"latest": version}, "versions": {version: manifest}});
        self.files.write(&path, content)?;
        self.files.write(&format!("{NAME}.json"), packument.to_string())?;
        Ok(path)
    }
}

fn answer(seen: &Seen, files: &Folder) -> Reply {
    if seen.path == "/-/npm/v1/security/advisories/bulk" {
        return Reply::text("{}").header("content-type", "application/json");
    } else if seen.path.ends_with(".tgz") {
        return (files.serve(seen, &seen.path).header("content-type", "application/octet-stream"))
            .cache_control("public, immutable, max-age=31557600");
    }
    let is_abbreviated = seen.header("accept").is_some_and(|accept| accept.contains(ABBREVIATED));
    (files.serve_compressed(seen, &format!("{}.json", seen.path.replace("%2f", "/"))))
        .header("content-type", if is_abbreviated { ABBREVIATED } else { "application/json" })
        .header("vary", "accept")
        .cache_control("public, max-age=300")
}
