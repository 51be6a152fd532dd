//! The access log. A thread of its own writes it, and lines are dropped if that falls behind.

use std::{
    fmt::Write as _,
    fs::File,
    io,
    io::{BufWriter, Write},
    net::IpAddr,
    os::unix::fs::OpenOptionsExt,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    thread::Thread,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};
use crossbeam_queue::ArrayQueue;
use http::{HeaderValue, Method, StatusCode, Version, header, request::Parts};
use parking_lot::Mutex;
use tracing::error;

use crate::base::{
    config::{AccessFormat, Log},
    metrics::{METRICS, Tier},
};

const QUEUE: usize = 16_384;
const PAUSE: Duration = Duration::from_millis(50);
/// Of a target or a field, so that a full queue is of a known size.
const MAX_TEXT: usize = 2048;

pub(crate) struct AccessLog {
    shared: Arc<Shared>,
    writer: Thread,
}

struct Shared {
    is_on: AtomicBool,
    lines: ArrayQueue<Box<Line>>,
    /// Settings with which to open the file anew.
    reopening: Mutex<Option<Log>>,
    sink: Mutex<Option<(BufWriter<File>, AccessFormat)>>,
}

pub(crate) struct Line {
    began: SystemTime,
    client: IpAddr,
    method: Method,
    version: Version,
    /// The target, the host, the referrer and the user agent.
    texts: [Box<[u8]>; 4],
    pub(crate) status: StatusCode,
    pub(crate) tier: Tier,
    pub(crate) bytes: u64,
    took: Duration,
}

impl AccessLog {
    /// Fails if the file cannot be written. Blocks.
    pub(crate) fn check(log: &Log) -> Result<()> {
        let is_regular = |path: &&Path| {
            *path != "-" && path.metadata().ok().is_none_or(|metadata| metadata.is_file())
        };
        log.access_file.as_deref().filter(is_regular).map(open).transpose().map(drop)
    }

    pub(crate) fn start(log: &Log) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            is_on: AtomicBool::new(false),
            lines: ArrayQueue::new(QUEUE),
            reopening: Mutex::new(None),
            sink: Mutex::new(None),
        });
        let for_writer = shared.clone();
        let writer = thread::Builder::new().name("access-log".into()).spawn(move || {
            loop {
                for_writer.write_out();
                if for_writer.is_on.load(Relaxed) {
                    thread::park_timeout(PAUSE)
                } else {
                    thread::park()
                }
            }
        })?;
        let access_log = Self { shared, writer: writer.thread().clone() };
        access_log.reopen(log);
        Ok(access_log)
    }

    pub(crate) fn reopen(&self, log: &Log) {
        *self.shared.reopening.lock() = Some(log.clone());
        self.shared.is_on.store(log.access_file.is_some(), Relaxed);
        self.writer.unpark();
    }

    /// Gives the writer a moment to finish, as the process ends. Blocks.
    pub(crate) fn close(&self) {
        self.writer.unpark();
        let is_done = || self.shared.lines.is_empty() && !self.shared.sink.is_locked();
        (0..20).take_while(|_| !is_done()).for_each(|_| thread::sleep(PAUSE));
    }

    /// `client` is asked only if the log is on.
    pub(crate) fn begin(&self, head: &Parts, client: impl FnOnce() -> IpAddr) -> Option<Box<Line>> {
        self.shared.is_on.load(Relaxed).then(|| {
            let field =
                |name| head.headers.get(name).map(HeaderValue::as_bytes).unwrap_or_default();
            let target =
                head.uri.path_and_query().map(|target| target.as_str()).unwrap_or_default();
            let host =
                head.uri.authority().map_or(field(header::HOST), |host| host.as_str().as_bytes());
            // Without a login, which a client may put before it.
            let host = host.rsplit(|&byte| byte == b'@').next().unwrap_or_default();
            let texts =
                [target.as_bytes(), host, field(header::REFERER), field(header::USER_AGENT)];
            Box::new(Line {
                began: SystemTime::now(),
                client: client(),
                method: head.method.clone(),
                version: head.version,
                texts: texts.map(|text| text[..text.len().min(MAX_TEXT)].into()),
                // As nginx has it: the client left before there was a response.
                status: StatusCode::from_u16(499).unwrap_or_default(),
                tier: Tier::Shoal,
                bytes: 0,
                took: Duration::ZERO,
            })
        })
    }

    pub(crate) fn end(&self, mut line: Box<Line>) {
        line.took = line.began.elapsed().unwrap_or_default();
        if self.shared.lines.push(line).is_err() {
            METRICS.access_log_dropped.add(1);
        }
    }
}

impl Shared {
    fn write_out(&self) {
        let mut sink = self.sink.lock();
        loop {
            let reopening = self.reopening.lock().take();
            if let Some(log) = reopening {
                match log.access_file.as_deref().map(open).transpose() {
                    Ok(file) => *sink = file.map(|file| (BufWriter::new(file), log.access_format)),
                    Err(error) => {
                        error!(error = format!("{error:#}"), "keeping the old access log")
                    }
                }
            }
            let Some(line) = self.lines.pop() else { break };
            let written = sink.as_mut().map(|(file, format)| match format {
                AccessFormat::Combined => file.write_all(line.combined().as_bytes()),
                AccessFormat::Json => file.write_all(line.json().as_bytes()),
            });
            METRICS.access_log_dropped.add(matches!(written, Some(Err(_))).into());
        }
        let _ = sink.as_mut().map(|(file, _)| file.flush());
    }
}

fn open(path: &Path) -> Result<File> {
    let file = if path == "-" {
        std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned().map(File::from)
    } else {
        File::options().create(true).append(true).mode(0o640).open(path)
    };
    file.with_context(|| format!("cannot open the access log {}", path.display()))
}

impl Line {
    fn combined(&self) -> String {
        let Self { client, method, version, status, bytes, .. } = self;
        let [target, _, referrer, agent] = self.texts.each_ref().map(|text| escaped(text));
        // From `Sun, 06 Nov 1994 08:49:37 GMT` to `06/Nov/1994:08:49:37`.
        let date =
            httpdate::fmt_http_date(self.began)[5..25].replacen(' ', "/", 2).replace(' ', ":");
        let status = status.as_u16();
        format!(
            "{client} - - [{date} +0000] \"{method} {target} {version:?}\" {status} {bytes} \"{referrer}\" \"{agent}\"\n"
        )
    }

    fn json(&self) -> String {
        let [target, host, referrer, agent] =
            self.texts.each_ref().map(|text| String::from_utf8_lossy(text));
        let line = serde_json::json!({
            "time": humantime::format_rfc3339_millis(self.began).to_string(),
            "client": self.client,
            "method": self.method.as_str(),
            "host": host,
            "target": target,
            "protocol": format!("{:?}", self.version),
            "status": self.status.as_u16(),
            "bytes": self.bytes,
            "tier": self.tier.as_str(),
            "seconds": self.took.as_micros() as f64 / 1e6,
            "referer": referrer,
            "user_agent": agent,
        });
        format!("{line}\n")
    }
}

fn escaped(text: &[u8]) -> String {
    let mut escaped = String::from(if text.is_empty() { "-" } else { "" });
    for &byte in text {
        match byte {
            b'"' | b'\\' | ..b' ' | 0x7f.. => drop(write!(escaped, "\\x{byte:02X}")),
            _ => escaped.push(byte.into()),
        }
    }
    escaped
}
