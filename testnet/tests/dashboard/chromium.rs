//! Headless Chromium with one tab, driven through its DevTools pipe.

use std::{env, fs, process::Stdio, time::Duration};

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, geteuid, kill_process_group};
use serde_json::{Value, json};
use shoal_testnet::tethered;
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Split},
    process::{Child, ChildStdin, ChildStdout, Command},
    time::timeout,
};

/// Chromium reads commands from descriptor 3 and answers on 4, which only a shell can give it
/// without unsafe code.
const LAUNCH: &str = r#"exec "$@" 3<&0 4>&1 </dev/null >&2"#;
const FLAGS: &str = "--headless --remote-debugging-pipe --disable-gpu --disable-quic \
                     --no-first-run --disable-background-networking --disable-component-update \
                     --disable-sync --disable-dev-shm-usage --no-proxy-server --hide-scrollbars";
/// Chromium has services of its own to call, whatever the page does.
const LOOPBACK_ONLY: &str = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*";

pub(crate) struct Chromium {
    /// Every event so far, oldest first.
    pub(crate) events: Vec<Value>,
    process: Child,
    commands: ChildStdin,
    messages: Split<BufReader<ChildStdout>>,
    last_id: u64,
    tab: Option<Value>,
    profile: TempDir,
}

impl Chromium {
    pub(crate) async fn start() -> Result<Self> {
        let profile = tempfile::tempdir()?;
        let mut command = Command::from(tethered("sh")?);
        command.args(["-c", LAUNCH, "sh", &env::var("CHROMIUM").unwrap_or("chromium".into())]);
        command.args(FLAGS.split(' ')).arg(format!("--user-data-dir={}", profile.path().display()));
        command.arg(LOOPBACK_ONLY);
        // It is killed, so it cannot delete its own temporary files.
        command.env("TMPDIR", profile.path());
        // As root it does not start with its sandbox.
        command.args(geteuid().is_root().then_some("--no-sandbox"));
        command.stderr(fs::File::create(profile.path().join("log"))?).process_group(0);
        let mut process = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let mut chromium = Self {
            events: Vec::new(),
            commands: process.stdin.take().context("no input")?,
            messages: BufReader::new(process.stdout.take().context("no output")?).split(0),
            process,
            last_id: 0,
            tab: None,
            profile,
        };
        let tab = chromium.call("Target.createTarget", json!({"url": "about:blank"})).await?;
        let wanted = json!({"targetId": tab["targetId"], "flatten": true});
        let mut attached = chromium.call("Target.attachToTarget", wanted).await?;
        chromium.tab = Some(attached["sessionId"].take());
        Ok(chromium)
    }

    pub(crate) async fn call(&mut self, method: &str, params: Value) -> Result<Value> {
        self.last_id += 1;
        let mut command = json!({"id": self.last_id, "method": method, "params": params});
        if let Some(tab) = &self.tab {
            command["sessionId"] = tab.clone();
        }
        self.commands.write_all(format!("{command}\0").as_bytes()).await?;
        loop {
            let mut message = self.next().await.with_context(|| format!("awaiting {method}"))?;
            if message["id"] == self.last_id {
                ensure!(message["error"].is_null(), "{method}: {}", message["error"]);
                return Ok(message["result"].take());
            }
            self.events.push(message);
        }
    }

    async fn next(&mut self) -> Result<Value> {
        let message = timeout(Duration::from_secs(60), self.messages.next_segment()).await??;
        let log = || fs::read_to_string(self.profile.path().join("log")).unwrap_or_default();
        let message = message.with_context(|| format!("Chromium has exited: {}", log()))?;
        Ok(serde_json::from_slice(&message)?)
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        if let Some(group) = self.process.id().and_then(|id| Pid::from_raw(id as i32)) {
            let _ = kill_process_group(group, Signal::KILL);
        }
    }
}
