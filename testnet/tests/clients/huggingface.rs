//! huggingface_hub, logged in and with Xet on, with a Hub
//! that redirects to its own cache for text and to a CDN for weights.

use serde_json::json;
use shoal_testnet::*;

use crate::stage::{Bucket, Folder, Machine, python, sha256};

const REPO: &str = "fish/herring";
const WEIGHTS: &str = "model.safetensors";
const CONFIG: &str = "config.json";
const SIZE: u64 = 3 << 20;

const SNAPSHOT: &str = "hub.snapshot_download(repo)";
const FILE_BY_FILE: &str = "os.path.dirname([hub.hf_hub_download(repo, f) for f in files][0])";

#[tokio::test]
#[ignore = "needs huggingface_hub"]
async fn a_snapshot_is_fetched_once_and_outlives_the_hub() -> Result<()> {
    three_downloads(SNAPSHOT).await
}

#[tokio::test]
#[ignore = "needs huggingface_hub"]
async fn the_files_of_a_branch_are_fetched_once_and_outlive_the_hub() -> Result<()> {
    three_downloads(FILE_BY_FILE).await
}

async fn three_downloads(call: &str) -> Result<()> {
    let hub = Hub::start().await?;
    let cluster = hub.cluster().await?;
    let [first, second, third] = cluster.first();

    hub.expect_download(first, call).await?;
    hub.expect_download(second, call).await?;
    assert_eq!(hub.cdn.server.bytes(), SIZE);

    hub.origin.stop();
    hub.cdn.server.stop();
    hub.expect_download(third, call).await
}

#[tokio::test]
#[ignore = "needs huggingface_hub"]
async fn a_new_commit_is_seen_at_once() -> Result<()> {
    let hub = Hub::start().await?;
    let cluster = hub.cluster().await?;
    hub.expect_download(cluster.node(0), FILE_BY_FILE).await?;
    hub.commit(2)?;
    hub.expect_download(cluster.node(1), FILE_BY_FILE).await
}

#[tokio::test]
async fn only_a_commit_is_taken_to_be_immutable() -> Result<()> {
    let origin = Origin::start(async |seen| Reply::text(seen.number)).await?;
    let cluster = Cluster::before(&origin).flag("--preset", "huggingface").start(1).await?;
    let commit = "a".repeat(40);
    let branch = "z".repeat(40);
    let folder_on_main = format!("main/{}", "a".repeat(35));
    for (revision, fetches) in [(commit, 1), (branch, 2), (folder_on_main, 2)] {
        let path = format!("/{REPO}/resolve/{revision}/{CONFIG}");
        cluster.node(0).get(&path).await?;
        cluster.node(0).get(&path).await?;
        assert_eq!(origin.fetches_of(&path), fetches, "{path}");
    }
    Ok(())
}

struct Hub {
    origin: Origin,
    cdn: Bucket,
    files: Folder,
}

impl Hub {
    async fn start() -> Result<Self> {
        let files = Folder::new()?;
        let cdn = Bucket::of(&files).await?;
        let state = (files.clone(), cdn.clone());
        let origin = Origin::with(&state, async |seen, (files, cdn)| {
            let reply = answer(&seen, &files, &cdn);
            reply.unwrap_or_else(|_| Reply::text("").status(404)).header("vary", "Origin, Accept")
        });
        let hub = Self { origin: origin.await?, cdn, files };
        hub.commit(1)?;
        Ok(hub)
    }

    async fn cluster(&self) -> Result<Cluster> {
        let plan = Cluster::before(&self.origin).flag("--preset", "huggingface");
        plan.site("follow_redirects", "127.0.0.1").start(3).await
    }

    fn commit(&self, number: u64) -> Result<()> {
        self.files.write(CONFIG, json!({"edition": number}).to_string())?;
        self.files.write(WEIGHTS, Payload::new(number, SIZE).bytes(0..SIZE))
    }

    /// `call` is Python that downloads the repository and gives its folder.
    async fn expect_download(&self, node: &Node, call: &str) -> Result<()> {
        let mut machine = Machine::new()?;
        machine.set("HF_ENDPOINT", node.url(""));
        machine.set("HF_TOKEN", format!("hf_of_{}", node.name));
        machine.set("HF_HUB_DISABLE_TELEMETRY", "1");
        let script = format!(
            "import os, huggingface_hub as hub\n\
             repo, files = '{REPO}', ['{CONFIG}', '{WEIGHTS}']\n\
             print(os.path.relpath({call}), end='')"
        );
        let folder = machine.run(python()?, &["-c", &script]).await?;
        assert!(folder.ends_with(&head_of(&self.files)?), "{folder} is not the latest commit");
        for file in [CONFIG, WEIGHTS] {
            let got = machine.home.read(&format!("{folder}/{file}"))?;
            assert_eq!(sha256(got), sha256(self.files.read(file)?), "{file}");
        }
        Ok(())
    }
}

fn head_of(files: &Folder) -> Result<String> {
    Ok(sha256(files.read(CONFIG)?)[..40].to_owned())
}

fn answer(seen: &Seen, files: &Folder, cdn: &Bucket) -> Result<Reply> {
    let path = seen.path.split('?').next().unwrap_or_default();
    let commit = head_of(files)?;
    let config = files.read(CONFIG)?;
    let weights = sha256(files.read(WEIGHTS)?);
    let config_id = &sha256(&config)[24..];
    let xet_hash = sha256(&weights);
    let json = |value| Reply::text(value).header("content-type", "application/json");
    let reply = match path.split('/').skip(1).collect::<Vec<_>>()[..] {
        ["api", "models", _, _] | ["api", "models", _, _, "revision", _] => json(json!({
            "id": REPO, "sha": commit, "siblings": [{"rfilename": CONFIG}, {"rfilename": WEIGHTS}],
        })),
        ["api", "models", _, _, "tree", _] => json(json!([
            {"type": "file", "path": CONFIG, "size": config.len(), "oid": config_id},
            {
                "type": "file", "path": WEIGHTS, "size": SIZE, "oid": weights[..40],
                "lfs": {"oid": weights, "size": SIZE, "pointerSize": 132}, "xetHash": xet_hash,
            },
        ])),
        ["api", "resolve-cache", .., CONFIG] => files.serve_compressed(seen, CONFIG),
        [_, _, "resolve", _, CONFIG] => {
            Reply::redirect(307, format!("/api/resolve-cache/models/{REPO}/{commit}/{CONFIG}"))
                .header("x-linked-etag", format!("\"{config_id}\""))
        }
        [_, _, "resolve", _, WEIGHTS]
            if seen.header("accept").is_some_and(|it| it.contains("xet")) =>
        {
            json(json!({"hash": xet_hash})).header("x-xet-hash", xet_hash)
        }
        [_, _, "resolve", _, WEIGHTS] => Reply::redirect(302, cdn.sign(&format!("/{WEIGHTS}")))
            .header("x-linked-etag", format!("\"{weights}\""))
            .header("x-linked-size", SIZE)
            .header("x-xet-hash", xet_hash)
            .header(
                "link",
                format!("</api/models/{REPO}/xet-read-token/{commit}>; rel=\"xet-auth\""),
            )
            .cache_control("no-store"),
        _ => Reply::text("").status(404).header("x-error-code", "EntryNotFound"),
    };
    Ok(reply.header("x-repo-commit", commit))
}
