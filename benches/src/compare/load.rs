//! The load: wrk for HTTP/1.1, and h2load for HTTP/2 and for a fixed rate.

use std::{fs, net::SocketAddr, time::Duration};

use anyhow::{Context, Result, ensure};
use futures_util::{TryStreamExt, stream};
use shoal_testnet::Client;
use tokio::process::Command;

use super::{
    servers::{Server, TLS_PORT},
    work::{RANGE, Work, ZIPF_OBJECTS},
};

const CONNECTIONS: u32 = 64;

pub(crate) struct Load {
    pub(super) work: Work,
    pub(super) duration: Duration,
    /// Requests a second. Without one, as many as the server answers.
    pub(super) rate: Option<f64>,
    /// The `Authorization` that wrk sends.
    pub(crate) login: Option<String>,
}

pub(crate) struct Outcome {
    pub(crate) requests: u64,
    pub(crate) elapsed: Duration,
    pub(super) p99: Duration,
    /// One of the paths that were asked for.
    pub(super) some_path: String,
}

impl Load {
    pub(crate) fn new(work: Work, duration: Duration) -> Self {
        Self { work, duration, rate: None, login: None }
    }

    pub(super) async fn run(&self, server: &Server) -> Result<Outcome> {
        match self.work {
            Work::Tls | Work::Latency => self.h2load(server).await,
            _ => self.wrk(server.http).await,
        }
    }

    pub(crate) async fn wrk(&self, to: SocketAddr) -> Result<Outcome> {
        let folder = self.work.folder();
        let fresh = rand::random_range(1..1 << 20) * 100_000_000u64;
        let (mode, number, sampled) = match self.work {
            Work::Misses => ("distinct", fresh, fresh + 10),
            Work::Zipf => ("zipf", ZIPF_OBJECTS, fresh / 100_000_000 % ZIPF_OBJECTS),
            Work::Connections => ("closing", 0, 0),
            Work::Range => ("range", self.work.size() / RANGE, 0),
            _ => ("one", 0, 0),
        };
        let connections =
            if matches!(self.work, Work::Large | Work::RelayLarge) { 4 } else { CONNECTIONS };
        let (outcome, bytes) = wrk(
            to,
            connections,
            self.duration,
            self.login.as_deref(),
            [&folder, mode, &number.to_string()],
        )
        .await?;
        let size = if self.work == Work::Range { RANGE } else { self.work.size() };
        ensure!(bytes / outcome.requests > size, "the bodies were too short");
        Ok(Outcome { some_path: format!("{folder}{sampled}"), ..outcome })
    }

    async fn h2load(&self, server: &Server) -> Result<Outcome> {
        let log = server.dir.path().join("requests");
        let some_path = format!("{}0", self.work.folder());
        let _ = fs::remove_file(&log);
        let mut h2load = Command::new(shoal_testnet::system_program("h2load")?);
        h2load.arg(format!("-D{}", self.duration.as_secs())).arg("--log-file").arg(&log);
        match self.rate {
            Some(rate) => h2load
                .args([
                    "--h1",
                    &format!("-c{CONNECTIONS}"),
                    &format!("--rps={:.1}", rate / f64::from(CONNECTIONS)),
                ])
                .arg(format!("http://{}{some_path}", server.http)),
            None => h2load
                .args(["-c16", "-m8", "--tls13-ciphers=TLS_AES_128_GCM_SHA256"])
                .arg(format!("https://{}:{TLS_PORT}{some_path}", server.http.ip())),
        };
        let output = output_of(&mut h2load).await?;

        let mut latencies = Vec::new();
        for line in fs::read_to_string(&log)?.lines() {
            let latency = line.split_once("\t200\t").and_then(|(_, micros)| micros.parse().ok());
            latencies.push(Duration::from_micros(latency.with_context(|| output.clone())?));
        }
        latencies.sort_unstable();
        let p99 = *latencies.get(latencies.len() * 99 / 100).with_context(|| output.clone())?;
        ensure!(output.contains(" 0 failed, 0 errored"), "{output}");
        Ok(Outcome { requests: latencies.len() as u64, elapsed: self.duration, p99, some_path })
    }
}

/// Requests for the objects numbered from 0 in a folder.
pub(crate) struct Sweep<'a> {
    pub(crate) to: SocketAddr,
    pub(crate) folder: &'a str,
    pub(crate) objects: u64,
}

impl Sweep<'_> {
    /// With a `tag`, the origin gives it to each of them.
    pub(crate) async fn each_once(&self, tag: Option<&str>) -> Result<()> {
        let client = Client::default();
        let get = async |n| {
            let call = client.get(&format!("http://{}{}{n}", self.to, self.folder));
            let got = tag.iter().fold(call, |call, tag| call.header("x-tag", tag)).await?;
            ensure!(got.status == 200, "{got:?}");
            Ok(())
        };
        stream::iter((0..self.objects).map(Ok)).try_for_each_concurrent(64, get).await
    }

    /// Returns the number of requests.
    pub(crate) async fn at_random(&self, duration: Duration) -> Result<u64> {
        let script = [self.folder, "uniform", &self.objects.to_string()];
        Ok(wrk(self.to, CONNECTIONS, duration, None, script).await?.0.requests)
    }
}

/// `script` has the arguments for `load.lua`. Also returns the bytes that came.
async fn wrk(
    to: SocketAddr,
    connections: u32,
    duration: Duration,
    login: Option<&str>,
    script: [&str; 3],
) -> Result<(Outcome, u64)> {
    let file = tempfile::NamedTempFile::new()?;
    fs::write(&file, include_str!("load.lua"))?;
    let mut wrk = Command::new(shoal_testnet::system_program("wrk")?);
    wrk.args([
        "-t1",
        "--timeout",
        "10",
        &format!("-c{connections}"),
        &format!("-d{}", duration.as_secs()),
    ]);
    wrk.args(login.map(|login| format!("--header=Authorization: {login}")));
    wrk.arg("-s").arg(file.path()).args([&format!("http://{to}/"), "--"]).args(script);
    let output = output_of(wrk.arg(rand::random::<u32>().to_string())).await?;
    let line = output.lines().find_map(|line| line.strip_prefix("result")).unwrap_or_default();
    let numbers: Vec<u64> = line.split_whitespace().flat_map(str::parse).collect();
    let [requests, elapsed, p99, bytes, failed] = numbers[..].try_into().context(output.clone())?;
    ensure!(failed == 0 && requests > 0, "{output}");
    let elapsed = Duration::from_micros(elapsed);
    let p99 = Duration::from_micros(p99);
    Ok((Outcome { requests, elapsed, p99, some_path: String::new() }, bytes))
}

async fn output_of(command: &mut Command) -> Result<String> {
    let output = command.kill_on_drop(true).output().await?;
    Ok(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}
