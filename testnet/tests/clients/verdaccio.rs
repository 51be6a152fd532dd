//! npm, pnpm and yarn, with verdaccio.

use serde_json::json;
use shoal_testnet::*;

use crate::stage::{Folder, Machine, Mirror, Story, TOKEN, Upstream, installed};

const NAME: &str = "@fish/herring";

#[tokio::test]
#[ignore = "needs pnpm and verdaccio"]
async fn pnpm() -> Result<()> {
    story(&registry().await?).tell(async |mirror| install("pnpm", mirror).await).await
}

#[tokio::test]
#[ignore = "needs yarn and verdaccio"]
async fn yarn() -> Result<()> {
    story(&registry().await?).tell(async |mirror| install("yarn", mirror).await).await
}

#[tokio::test]
#[ignore = "needs npm, pnpm, yarn and verdaccio"]
async fn npm_logs_in_and_what_one_client_has_fetched_serves_the_others_offline() -> Result<()> {
    let registry = registry().await?;
    let story = story(&registry);
    story.with_login(&async |mirror| install("npm", mirror).await).await?;

    let clusters = [story.plan().start(3).await?, story.plan().start(3).await?];
    install("npm", &Mirror::at(clusters[0].node(0))).await?;
    install("pnpm", &Mirror::at(clusters[1].node(0))).await?;
    registry.origin.stop();
    for (cluster, client) in [(0, "pnpm"), (0, "yarn"), (1, "npm")] {
        install(client, &Mirror::at(clusters[cluster].node(1))).await?;
    }
    Ok(())
}

fn machine(mirror: &Mirror) -> Result<Machine> {
    let mut machine = Machine::new()?;
    let url = &mirror.url;
    let mut settings =
        format!("registry={url}/\nupdate-notifier=false\nfetch-retries=0\naudit=false\n");
    if mirror.password.is_some() {
        settings +=
            &format!("{}/:_authToken={TOKEN}\nalways-auth=true\n", url.replace("http:", ""));
    }
    machine.home.write(".npmrc", settings)?;
    machine
        .home
        .write(".yarnrc", format!("registry \"{url}/\"\ndisable-self-update-check true\n"))?;
    machine.set("npm_config_globalconfig", machine.home.path("no-npmrc"));
    // As root, yarn would otherwise keep its cache and its settings outside the home.
    machine.set("FAKEROOTKEY", "1");
    machine.set("pnpm_config_update_notifier", "false");
    machine.set("pnpm_config_fetch_retries", "0");
    machine.set("pnpm_config_minimum_release_age", "0");
    Ok(machine)
}

async fn install(client: &str, mirror: &Mirror) -> Result<()> {
    let machine = machine(mirror)?;
    machine.home.write("package.json", json!({"dependencies": {NAME: "1"}}).to_string())?;
    let program = match client {
        "npm" => client.into(),
        _ => installed(&format!("clients-npm/node_modules/.bin/{client}"))?,
    };
    machine.run(program, &["install"]).await?;
    let script = format!("process.stdout.write(require('{NAME}'))");
    assert_eq!(machine.run("node", &["-e", &script]).await?, "sprat");
    Ok(())
}

fn story(upstream: &Upstream) -> Story<'_> {
    Story { preset: "npm", upstream, package: ".tgz" }
}

async fn registry() -> Result<Upstream> {
    let files = Folder::new()?;
    let config = json!({
        "storage": "./storage", "uplinks": {}, "web": {"enable": false},
        "packages": {"**": {"access": "$all", "publish": "$all"}},
    });
    files.write("config.yaml", config.to_string())?;
    let addr = Addresses::random().http;
    let mut command = tethered(installed("clients-npm/node_modules/.bin/verdaccio")?)?;
    command.args(["--config", &files.path("config.yaml"), "--listen", &addr.to_string()]);
    let registry = Upstream::run(command, addr, &files).await?;

    // npm does not publish without some token.
    let direct = Mirror { url: format!("http://{addr}"), password: Some(""), tls: None };
    for (name, needs, code) in
        [("sprat", json!({}), "'sprat'"), (NAME, json!({"sprat": "1"}), "require('sprat')")]
    {
        let author = machine(&direct)?;
        let manifest = json!({"name": name, "version": "1.0.0", "dependencies": needs});
        author.home.write("package/package.json", manifest.to_string())?;
        author.home.write("package/index.js", format!("module.exports = {code}"))?;
        author.run("npm", &["publish", "./package"]).await?;
    }
    Ok(registry)
}
