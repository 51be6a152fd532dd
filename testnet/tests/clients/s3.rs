//! A bucket as an origin: SeaweedFS, which checks signatures, and the AWS command line as a client.

use std::time::Duration;

use serde_json::{Value, json};
use shoal_testnet::*;

use crate::stage::{Folder, Machine, Upstream, installed};

const KEY: &str = "AKIDSHOAL";
const SECRET: &str = "se/cr+et";
const LARGE: Payload = Payload::new(1, 20 << 20);
/// Each with a path that asks for it.
const ODD_KEYS: [(&str, &str); 5] = [
    ("a b+c.txt", "a%20b+c.txt"),
    ("100%25 é.txt", "100%2525%20%c3%a9.txt"),
    ("what?&=#.txt", "what%3F&=%23.txt"),
    ("<b>'\"*(~);@$,.txt", "%3Cb%3E'%22*(%7E);@$,.txt"),
    ("deep/er/file", "deep%2Fer/file"),
];

/// One test, since the server takes some seconds to start.
#[tokio::test]
#[ignore = "needs SeaweedFS and the AWS command line"]
async fn a_bucket_is_served_and_listed() -> Result<()> {
    let bucket = Bucket::start(or_skip!(installed("clients-conda/bin/weed"))).await?;
    let cluster =
        bucket.plan().site("credentials_file", bucket.files.path("keys")).start(3).await?;
    keys_of_any_spelling_are_read_and_nothing_else(&cluster).await?;
    folders_are_listed_page_by_page(&cluster).await?;
    aws_copies_through_the_cache(&bucket, &cluster).await?;
    conditions_and_ranges_follow_a_change(&bucket, &cluster).await?;
    keys_come_from_the_aws_settings_and_wrong_ones_are_named(&bucket).await?;

    bucket.server.origin.stop();
    cluster.node(2).get("/files/large").expect(LARGE).await.map(drop)
}

async fn keys_of_any_spelling_are_read_and_nothing_else(cluster: &Cluster) -> Result<()> {
    for (n, (key, path)) in ODD_KEYS.into_iter().enumerate() {
        assert_eq!(cluster.node(n).get(&format!("/files/{path}?acl")).await?.text(), key);
    }
    let node = cluster.node(0);
    assert_eq!(node.get("/empty").await?.header("content-length"), "0");
    assert_eq!(node.get("/_shoal/key").await?.status, 404);
    assert_eq!(node.get("/empty?versionId=old").await?.status, 400);
    assert!(node.get("/empty?anything").await?.is_hit());
    assert_eq!(node.get("/absent").await?.status, 404);
    assert_eq!(node.get("/%2e%2e/outside").await?.status, 400);
    assert_eq!(node.request("DELETE", "/empty").await?.status, 405);
    Ok(())
}

async fn folders_are_listed_page_by_page(cluster: &Cluster) -> Result<()> {
    let node = cluster.node(1);
    let list = async |path| -> Result<Vec<Value>> {
        Ok(serde_json::from_slice(
            &node.get(path).header("accept", "application/json").await?.body,
        )?)
    };
    assert_eq!(list("/many/").await?.len(), 1100);
    let files = list("/files/").await?;
    assert_eq!(files[0], json!({"name": "deep", "type": "directory"}));
    for (key, _) in &ODD_KEYS[..4] {
        assert!(
            files.iter().any(|file| file["name"] == *key && file["size"] == key.len()),
            "{key}"
        );
    }
    let page = node.get("/files/").await?;
    assert!(page.text().contains("<a href=\"a%20b%2Bc.txt\">") && !page.text().contains("<b>"));
    assert_eq!(node.get("/files/").header("if-none-match", page.header("etag")).await?.status, 304);
    assert!(!node.get("/").await?.text().contains("outside"));
    assert_eq!(node.get("/absent/").await?.status, 404);
    Ok(())
}

async fn aws_copies_through_the_cache(bucket: &Bucket, cluster: &Cluster) -> Result<()> {
    let before = bucket.server.origin.bytes();
    for node in cluster.nodes() {
        let machine = machine("any", "other")?;
        aws(&machine, &node.url(""), &["cp", "s3://files/large", "large"]).await?;
        assert!(machine.home.read("large")? == LARGE.bytes(0..LARGE.length));
    }
    assert_eq!(bucket.server.origin.bytes() - before, LARGE.length);

    let machine = machine("any", "other")?;
    let url = cluster.node(0).url("");
    aws(&machine, &url, &["cp", "--recursive", "--page-size=2", "s3://files", "copy"]).await?;
    for (key, _) in ODD_KEYS {
        assert_eq!(machine.home.read(&format!("copy/{key}"))?, key.as_bytes());
    }
    Ok(())
}

/// The cache has the first part of the old version, and must not add a part of the new one to it.
async fn conditions_and_ranges_follow_a_change(bucket: &Bucket, cluster: &Cluster) -> Result<()> {
    let [old, new] = [2, 3].map(|seed| Payload::new(seed, 3 << 20));
    let node = cluster.node(0);
    assert!(!node.get("/").await?.text().contains("changing"));
    bucket.put(old).await?;
    assert!(node.get("/").await?.text().contains("changing"));
    let first = node.get("/changing").range("0-9").await?;
    assert_eq!(first.body, old.bytes(0..10));
    let reload = node.get("/changing").range("0-9").header("cache-control", "no-cache").await?;
    assert!(reload.header("cache-status").contains("fwd-status=304"), "{reload:?}");

    bucket.put(new).await?;
    let resume = node.get("/changing").range("2500000-").header("if-range", first.header("etag"));
    resume.expect(new).await?;
    assert_eq!(node.get("/changing").header("if-match", first.header("etag")).await?.status, 412);
    Ok(())
}

async fn keys_come_from_the_aws_settings_and_wrong_ones_are_named(bucket: &Bucket) -> Result<()> {
    let profile = format!("[ci]\naws_access_key_id = {KEY}\naws_secret_access_key = {SECRET}\n");
    bucket.files.write(".aws/credentials", profile)?;
    let key = format!("AWS_ACCESS_KEY_ID={KEY}");
    for (variables, status, text) in [
        (vec![key.clone(), format!("AWS_SECRET_ACCESS_KEY={SECRET}")], 200, ""),
        (vec!["AWS_PROFILE=ci".into()], 200, ""),
        (vec![key, "AWS_SECRET_ACCESS_KEY=wrong".into()], 502, "SignatureDoesNotMatch"),
        (vec![], 403, "AccessDenied"),
    ] {
        let home = format!("HOME={}", bucket.files.path(""));
        let mut command = vec!["env", "-i", &home];
        command.extend(variables.iter().map(String::as_str));
        let cluster = bucket.plan().through(&command).start(1).await?;
        let got = cluster.node(0).get("/empty").await?;
        assert!(got.status == status && got.text().contains(text), "{variables:?}: {got:?}");
        assert!(!got.text().contains(KEY));
        assert_eq!(cluster.node(0).log().contains("SignatureDoesNotMatch"), status == 502);
    }
    Ok(())
}

struct Bucket {
    server: Upstream,
    files: Folder,
}

impl Bucket {
    async fn start(weed: std::path::PathBuf) -> Result<Self> {
        let files = Folder::new()?;
        let identity = json!({
            "name": "test", "actions": ["Admin", "Read", "Write", "List"],
            "credentials": [{"accessKey": KEY, "secretKey": SECRET}],
        });
        files.write("s3.json", json!({"identities": [identity]}).to_string())?;
        files.write("keys", format!("{KEY}:{SECRET}\n"))?;
        let addr = Addresses::random().http;
        let mut command = tethered(weed)?;
        command.args([
            "server",
            "-dir=.",
            "-master.telemetry=false",
            "-master.volumeSizeLimitMB=64",
        ]);
        command.args([
            "-s3",
            "-s3.config=s3.json",
            "-s3.port.iceberg=0",
            "-s3.localSocket=s3.sock",
        ]);
        command.args(["-filer.localSocket=filer.sock", "-volume.minFreeSpace=0", "-volume.max=16"]);
        command.args(["ip", "ip.bind", "s3.ip.bind"].map(|flag| format!("-{flag}={}", addr.ip())));
        command.arg(format!("-s3.port={}", addr.port()));
        let bucket = Self { server: Upstream::run(command, addr, &files).await?, files };

        let author = machine(KEY, SECRET)?;
        for (key, _) in ODD_KEYS {
            author.home.write(&format!("up/site one/files/{key}"), key)?;
        }
        (0..1100).try_for_each(|n| author.home.write(&format!("up/site one/many/{n}"), ""))?;
        author.home.write("up/site one/files/large", LARGE.bytes(0..LARGE.length))?;
        author.home.write("up/site one/empty", "")?;
        author.home.write("up/outside", "secret")?;
        let make = async || Ok(bucket.aws(&author, &["mb", "s3://bucket"]).await.is_ok());
        within(Duration::from_secs(60), "the bucket is made", make).await?;
        bucket.aws(&author, &["cp", "--recursive", "--quiet", "up", "s3://bucket"]).await?;
        Ok(bucket)
    }

    fn plan(&self) -> Plan {
        let plan = Cluster::plan().flag("--origin", "s3://bucket/site one");
        plan.site("s3_endpoint", &self.server.origin.url).site("rules.0.default_ttl", "1h")
    }

    async fn put(&self, payload: Payload) -> Result<()> {
        let author = machine(KEY, SECRET)?;
        author.home.write("file", payload.bytes(0..payload.length))?;
        self.aws(&author, &["cp", "file", "s3://bucket/site one/changing"]).await
    }

    async fn aws(&self, machine: &Machine, arguments: &[&str]) -> Result<()> {
        aws(machine, &format!("http://{}", self.server.direct), arguments).await
    }
}

fn machine(key: &str, secret: &str) -> Result<Machine> {
    let mut machine = Machine::new()?;
    machine.set("AWS_ACCESS_KEY_ID", key);
    machine.set("AWS_SECRET_ACCESS_KEY", secret);
    machine.set("AWS_DEFAULT_REGION", "us-east-1");
    machine.set("AWS_EC2_METADATA_DISABLED", "true");
    Ok(machine)
}

async fn aws(machine: &Machine, endpoint: &str, arguments: &[&str]) -> Result<()> {
    let arguments = [&["--endpoint-url", endpoint, "s3"], arguments].concat();
    machine.run(installed("clients-venv/bin/aws")?, &arguments).await.map(drop)
}
