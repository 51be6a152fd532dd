//! cargo, with a sparse index whose `config.json` names another host for downloads.

use std::path::Path;

use serde_json::json;
use shoal_testnet::*;

use crate::stage::{Bucket, Folder, Machine, Mirror, Story, TOKEN, Upstream, sha256};

#[tokio::test]
#[ignore = "needs cargo"]
async fn a_crate_is_fetched_once_and_outlives_the_registry() -> Result<()> {
    let registry = Registry::start().await?;
    registry.publish("1.0.0").await?;
    let cluster = Cluster::before(&registry.index).flag("--preset", "cargo").start(3).await?;
    let [first, second, third] = cluster.first().map(Mirror::at);

    assert_eq!(built_version(&first).await?, "1.0.0");
    assert_eq!(built_version(&second).await?, "1.0.0");
    assert_eq!(registry.bucket.server.fetches(), 1);

    for server in [&registry.index, &registry.downloads, &registry.bucket.server] {
        server.stop();
    }
    assert_eq!(built_version(&third).await?, "1.0.0");
    Ok(())
}

#[tokio::test]
#[ignore = "needs cargo"]
async fn a_new_release_is_seen_at_once() -> Result<()> {
    let registry = Registry::start().await?;
    let cluster = Cluster::before(&registry.index).flag("--preset", "cargo").start(3).await?;
    for (node, version) in cluster.nodes().iter().zip(["1.0.0", "1.1.0"]) {
        registry.publish(version).await?;
        assert_eq!(built_version(&Mirror::at(node)).await?, version);
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs cargo"]
async fn cargo_logs_in() -> Result<()> {
    let registry = Registry::start().await?;
    registry.publish("1.0.0").await?;
    let upstream = Upstream::before(registry.index.addr, registry).await?;
    let story = Story { preset: "cargo", upstream: &upstream, package: "/download" };
    story.with_login(&async |mirror| built_version(mirror).await.map(drop)).await
}

#[tokio::test]
#[ignore = "needs cargo"]
async fn a_registry_that_requires_a_token_is_cached_with_the_sites_own() -> Result<()> {
    let registry = Registry::start().await?;
    registry.publish("1.0.0").await?;
    let files = &registry.files;
    let private = || {
        Origin::with(files, async |seen, files| match seen.header("authorization") {
            Some("upstream") => files.serve(&seen, &seen.path),
            _ => Reply::text("").status(401).header("www-authenticate", "Cargo"),
        })
    };
    let [index, downloads] = [private().await?, private().await?];
    let config = json!({"dl": format!("{}/crates", downloads.url), "auth-required": true});
    files.write("config.json", config.to_string())?;
    files.write("token", "upstream\n")?;
    let plan = Cluster::before(&index).flag("--preset", "cargo");
    let cluster = plan.site("credentials_file", files.path("token")).start(2).await?;
    for node in cluster.nodes() {
        assert_eq!(built_version(&Mirror::at(node)).await?, "1.0.0");
        assert_eq!(downloads.fetches(), 2);
    }

    let config: serde_json::Value =
        serde_json::from_slice(&cluster.node(0).get("/config.json").await?.body)?;
    files.write("config.json", json!({"dl": index.url}).to_string())?;
    let old_link = format!("{}/other", config["dl"].as_str().unwrap_or_default());
    assert_eq!(Call::new("GET", &old_link).await?.status, 401);
    Ok(())
}

/// Builds and runs a program that prints the version of its dependency.
async fn built_version(mirror: &Mirror) -> Result<String> {
    let mut machine = Machine::new()?;
    let cargo = Path::new(env!("CARGO"));
    // rustup's stand-in on the PATH would look for a toolchain in the empty home.
    machine.set("RUSTC", cargo.with_file_name("rustc").to_string_lossy());
    let mut settings = format!(
        "source.crates-io.replace-with = 'shoal'\nregistries.shoal.index = 'sparse+{}/'\nnet.retry = 0\n",
        mirror.url
    );
    if mirror.password.is_some() {
        settings += "registries.shoal.credential-provider = 'cargo:token'";
        machine.set("CARGO_REGISTRIES_SHOAL_TOKEN", TOKEN);
    }
    machine.home.write(".cargo/config.toml", settings)?;
    machine.home.write("Cargo.toml", manifest("app", "0.1.0") + "[dependencies]\nherring = '1'")?;
    machine.home.write("src/main.rs", r#"fn main() { print!("{}", herring::VERSION) }"#)?;
    machine.run(cargo, &["run"]).await
}

fn manifest(name: &str, version: &str) -> String {
    format!("[package]\nname = '{name}'\nversion = '{version}'\nedition = '2021'\n")
}

struct Registry {
    index: Origin,
    /// Redirects to the bucket, as a registry that counts downloads does.
    downloads: Origin,
    bucket: Bucket,
    files: Folder,
}

impl Registry {
    async fn start() -> Result<Self> {
        let files = Folder::new()?;
        let bucket = Bucket::of(&files).await?;
        let downloads =
            Origin::with(&bucket, async |seen, it| Reply::redirect(302, it.sign(&seen.path)))
                .await?;
        let config = json!({"dl": format!("{}/crates", downloads.url), "api": downloads.url});
        files.write("config.json", config.to_string())?;
        let index = Origin::with(&files, async |seen, files| {
            (files.serve_compressed(&seen, &seen.path).cache_control("public,max-age=600"))
                .header("content-type", "application/octet-stream")
        });
        Ok(Self { index: index.await?, downloads, bucket, files })
    }

    /// Packs a version, and makes it the only one.
    async fn publish(&self, version: &str) -> Result<()> {
        let builder = Machine::new()?;
        let root = format!("herring-{version}");
        let source = format!("pub const VERSION: &str = {version:?};");
        builder.home.write(&format!("{root}/Cargo.toml"), manifest("herring", version))?;
        builder.home.write(&format!("{root}/src/lib.rs"), source)?;
        builder.run("tar", &["-czf", "built.crate", &root]).await?;

        let content = builder.home.read("built.crate")?;
        let entry = json!({
            "name": "herring", "vers": version, "cksum": sha256(&content),
            "deps": [], "features": {}, "yanked": false,
        });
        self.files.write(&format!("crates/herring/{version}/download"), content)?;
        self.files.write("he/rr/herring", format!("{entry}\n"))
    }
}
