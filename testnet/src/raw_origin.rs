//! An origin that sends bytes as it is told to, for what no HTTP library would do.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use anyhow::Result;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};
use tokio_util::sync::{CancellationToken, DropGuard};

/// It reads the head of each request, and never a body.
pub struct RawOrigin {
    pub addr: SocketAddr,
    pub url: String,
    requests: Arc<AtomicU64>,
    _stop: DropGuard,
}

pub struct RawRequest {
    pub head: String,
    /// An earlier request has come on its connection.
    pub is_on_used_connection: bool,
}

pub enum RawReply {
    Send(Vec<u8>),
    SendAndClose(Vec<u8>),
    Reset,
}

impl RawOrigin {
    pub async fn start<F>(answer: impl Fn(RawRequest) -> F + Send + Sync + 'static) -> Result<Self>
    where
        F: Future<Output = RawReply> + Send + 'static,
    {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let addr = listener.local_addr()?;
        let requests = Arc::new(AtomicU64::new(0));
        let stop = CancellationToken::new();
        let counter = requests.clone();
        let answer = Arc::new(move |request| {
            counter.fetch_add(1, Relaxed);
            answer(request)
        });
        let stopped = stop.clone();
        tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(
                    stopped.clone().run_until_cancelled_owned(serve(stream, answer.clone())),
                );
            }
        }));
        Ok(Self { addr, url: format!("http://{addr}"), requests, _stop: stop.drop_guard() })
    }

    pub fn fetches(&self) -> u64 {
        self.requests.load(Relaxed)
    }
}

impl RawRequest {
    pub fn target(&self) -> &str {
        self.head.split(' ').nth(1).unwrap_or_default()
    }
}

impl RawReply {
    /// `head` has the status and any further lines, without the version and the last line break.
    pub fn with_body(head: &str, body: &str) -> Self {
        let length = body.len();
        Self::Send(format!("HTTP/1.1 {head}\r\nContent-Length: {length}\r\n\r\n{body}").into())
    }
}

async fn serve<F: Future<Output = RawReply>>(
    stream: TcpStream,
    answer: Arc<impl Fn(RawRequest) -> F>,
) -> Result<()> {
    let mut stream = BufReader::new(stream);
    let mut is_on_used_connection = false;
    loop {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if stream.read_line(&mut head).await? == 0 {
                return Ok(());
            }
        }
        match answer(RawRequest { head, is_on_used_connection }).await {
            RawReply::Send(bytes) => stream.write_all(&bytes).await?,
            RawReply::SendAndClose(bytes) => return Ok(stream.write_all(&bytes).await?),
            RawReply::Reset => return Ok(stream.get_ref().set_zero_linger()?),
        }
        is_on_used_connection = true;
    }
}
