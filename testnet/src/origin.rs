//! An origin server in the test's own process, which remembers what it was asked.

use std::{
    collections::VecDeque,
    convert::Infallible,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use anyhow::Result;
use bytes::Bytes;
use http::{HeaderMap, Method, Request};
use http_body_util::BodyExt;
use hyper::{body::Incoming, server::conn::http1, service::service_fn, upgrade::OnUpgrade};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_util::{either::Either, sync::CancellationToken};

use crate::{Certificates, Reply};

const REMEMBERED: usize = 20_000;

pub struct Origin {
    pub addr: SocketAddr,
    pub url: String,
    log: Arc<Log>,
    stop: CancellationToken,
}

#[derive(Default)]
struct Log {
    seen: Mutex<VecDeque<Seen>>,
    requests: AtomicU64,
    connections: AtomicU64,
    bytes: AtomicU64,
}

/// A request as the origin saw it.
#[derive(Clone, Debug)]
pub struct Seen {
    /// Counts the origin's requests, from 1.
    pub number: u64,
    pub method: Method,
    /// With the query.
    pub path: String,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub upgrade: Option<OnUpgrade>,
}

impl Seen {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}

impl Origin {
    pub async fn start<F>(answer: impl Fn(Seen) -> F + Send + Sync + 'static) -> Result<Self>
    where
        F: Future<Output = Reply> + Send + 'static,
    {
        Self::on(TcpListener::bind("127.0.0.1:0").await?, None, answer)
    }

    /// An origin whose answers depend on `state`, which the test goes on sharing.
    pub async fn with<S, F>(
        state: &S,
        answer: impl Fn(Seen, S) -> F + Send + Sync + 'static,
    ) -> Result<Self>
    where
        S: Clone + Send + Sync + 'static,
        F: Future<Output = Reply> + Send + 'static,
    {
        let state = state.clone();
        Self::start(move |seen| answer(seen, state.clone())).await
    }

    pub fn on<F>(
        listener: TcpListener,
        certificates: Option<&Certificates>,
        answer: impl Fn(Seen) -> F + Send + Sync + 'static,
    ) -> Result<Self>
    where
        F: Future<Output = Reply> + Send + 'static,
    {
        let tls = certificates.map(Certificates::server).transpose()?.map(TlsAcceptor::from);
        let addr = listener.local_addr()?;
        let scheme = if tls.is_some() { "https" } else { "http" };
        let origin = Self {
            addr,
            url: format!("{scheme}://{addr}"),
            log: Arc::default(),
            stop: Default::default(),
        };
        let log = origin.log.clone();
        let stop = origin.stop.clone();
        let answer = Arc::new(answer);
        let accepting = async move {
            while let Ok((stream, _)) = listener.accept().await {
                log.connections.fetch_add(1, Relaxed);
                let _ = stream.set_nodelay(true);
                let log = log.clone();
                let answer = answer.clone();
                let tls = tls.clone();
                let service =
                    service_fn(move |request| serve(request, log.clone(), answer.clone()));
                tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
                    let io = match tls {
                        Some(tls) => Either::Left(tls.accept(stream).await.ok()?),
                        None => Either::Right(stream),
                    };
                    let mut server = http1::Builder::new();
                    server
                        .max_headers(200)
                        .serve_connection(TokioIo::new(io), service)
                        .with_upgrades()
                        .await
                        .ok()
                }));
            }
        };
        tokio::spawn(origin.stop.clone().run_until_cancelled_owned(accepting));
        Ok(origin)
    }

    pub fn fetches(&self) -> u64 {
        self.log.requests.load(Relaxed)
    }

    pub fn fetches_of(&self, path: &str) -> usize {
        self.log.seen.lock().iter().filter(|seen| seen.path == path).count()
    }

    /// The latest requests, oldest first.
    pub fn seen(&self) -> Vec<Seen> {
        self.log.seen.lock().iter().cloned().collect()
    }

    pub fn last(&self) -> Seen {
        self.log.seen.lock().back().expect("the origin has been asked").clone()
    }

    pub fn connections(&self) -> u64 {
        self.log.connections.load(Relaxed)
    }

    /// The body bytes that it has sent.
    pub fn bytes(&self) -> u64 {
        self.log.bytes.load(Relaxed)
    }

    /// Closes its port and all its connections.
    pub fn stop(&self) {
        self.stop.cancel();
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.stop();
    }
}

async fn serve<F: Future<Output = Reply>>(
    request: Request<Incoming>,
    log: Arc<Log>,
    answer: Arc<impl Fn(Seen) -> F>,
) -> Result<http::Response<crate::Body>, Infallible> {
    let (mut head, body) = request.into_parts();
    let seen = Seen {
        body: body.collect().await.map(|body| body.to_bytes()).unwrap_or_default(),
        number: log.requests.fetch_add(1, Relaxed) + 1,
        path: head.uri.to_string(),
        upgrade: head.extensions.remove(),
        method: head.method,
        headers: head.headers,
    };
    {
        let mut remembered = log.seen.lock();
        remembered.push_back(seen.clone());
        if remembered.len() > REMEMBERED {
            remembered.pop_front();
        }
    }
    let count = move |frame: &hyper::body::Frame<Bytes>| {
        log.bytes.fetch_add(frame.data_ref().map_or(0, |data| data.len() as u64), Relaxed);
    };
    Ok(answer(seen).await.0.map(|body| body.inspect_frame(count).boxed_unsync()))
}
