//! The go command, with a module proxy that nginx serves.

use serde_json::json;
use shoal_testnet::*;

use crate::stage::{Folder, Machine, Mirror, Story, USER, Upstream, python};

const MODULE: &str = "example.org/fish/Herring";
/// A capital letter is escaped.
const FOLDER: &str = "example.org/fish/!herring/@v";

#[tokio::test]
#[ignore = "needs go and nginx"]
async fn go() -> Result<()> {
    let files = Folder::new()?;
    publish(&files, "v1.0.0").await?;
    let upstream = Upstream::of_files(&files).await?;
    let install = async |mirror: &Mirror| expect_version(mirror, "latest", "v1.0.0").await;
    Story { preset: "go", upstream: &upstream, package: ".zip" }.tell(install).await
}

#[tokio::test]
#[ignore = "needs go and nginx"]
async fn a_new_version_and_a_moved_branch_are_seen_at_once_and_a_404_is_remembered() -> Result<()> {
    let files = Folder::new()?;
    let upstream = Upstream::of_files(&files).await?;
    let plan = Cluster::before(&upstream.origin).flag("--preset", "go");
    let cluster = plan.start(2).await?;
    for (node, version) in cluster.nodes().iter().zip(["v1.0.0", "v1.10.0"]) {
        publish(&files, version).await?;
        for query in ["latest", "v1.x.y"] {
            expect_version(&Mirror::at(node), query, version).await?;
        }
    }
    cluster.node(0).get("/absent/@v/list").await?;
    let again = cluster.node(1).get("/absent/@v/list").await?;
    assert!(again.status == 404 && again.is_hit());
    Ok(())
}

async fn expect_version(mirror: &Mirror, query: &str, version: &str) -> Result<()> {
    let mut machine = Machine::new()?;
    machine.set("GOPROXY", &mirror.url);
    // go sends a login only over TLS.
    if let Some((url, certificates)) = &mirror.tls {
        let login = mirror.password.map(|password| format!("{USER}:{password}@"));
        machine.set("GOPROXY", url.replace("://", &format!("://{}", login.unwrap_or_default())));
        machine.set("SSL_CERT_FILE", certificates.ca_file.to_string_lossy());
    }
    for (name, value) in [("GOSUMDB", "off"), ("GOTOOLCHAIN", "local"), ("GOFLAGS", "-modcacherw")]
    {
        machine.set(name, value);
    }
    machine.home.write(".config/go/telemetry/mode", "off")?;
    // go ignores a module in the root of its folder for temporary files.
    machine.home.write("tmp/.keep", "")?;
    machine.set("TMPDIR", machine.home.path("tmp"));
    machine.home.write("go.mod", "module app\n")?;
    machine.run("go", &["get", &format!("{MODULE}@{query}")]).await?;
    let source = format!("go/pkg/mod/example.org/fish/!herring@{version}/fish.go");
    assert_eq!(machine.home.read(&source)?, b"package fish\n");
    Ok(())
}

/// Makes it the only version, and the head of the branch `v1.x.y`.
async fn publish(files: &Folder, version: &str) -> Result<()> {
    let builder = Machine::new()?;
    let go_mod = format!("module {MODULE}\n");
    let script = format!(
        "import zipfile\n\
         with zipfile.ZipFile('built.zip', 'w') as zip:\n \
         zip.writestr('{MODULE}@{version}/go.mod', {go_mod:?})\n \
         zip.writestr('{MODULE}@{version}/fish.go', 'package fish\\n')"
    );
    builder.run(python()?, &["-c", &script]).await?;
    let info = json!({"Version": version, "Time": "2020-01-01T00:00:00Z"}).to_string();
    files.write(&format!("{FOLDER}/{version}.zip"), builder.home.read("built.zip")?)?;
    files.write(&format!("{FOLDER}/{version}.mod"), go_mod)?;
    files.write(&format!("{FOLDER}/{version}.info"), &info)?;
    files.write(&format!("{FOLDER}/v1.x.y.info"), info)?;
    files.write(&format!("{FOLDER}/list"), format!("{version}\n"))
}
