//! An HTTP client for tests.

use std::{
    fmt::Display,
    net::{IpAddr, SocketAddr},
    pin::Pin,
};

use anyhow::{Context, Result, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use http::{HeaderMap, Request};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::{
    client::legacy::{self, connect::HttpConnector},
    rt::TokioExecutor,
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use crate::{Payload, waiting::TIMEOUT};

/// Keeps its connections open.
#[derive(Clone)]
pub struct Client(legacy::Client<HttpConnector, Full<Bytes>>);

impl Default for Client {
    fn default() -> Self {
        Self::bound_to(None)
    }
}

impl Client {
    /// Its connections come from this address.
    pub fn at(address: impl Into<IpAddr>) -> Self {
        Self::bound_to(Some(address.into()))
    }

    fn bound_to(address: Option<IpAddr>) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        connector.set_local_address(address);
        Self(legacy::Client::builder(TokioExecutor::new()).build(connector))
    }

    pub fn request(&self, method: &str, url: &str) -> Call {
        let request = Request::builder().method(method).uri(url);
        Call { client: self.clone(), request, body: Bytes::new() }
    }

    pub fn get(&self, url: &str) -> Call {
        self.request("GET", url)
    }
}

/// A request. Awaiting it gives the whole response.
pub struct Call {
    client: Client,
    request: http::request::Builder,
    body: Bytes,
}

/// A response whose body has not been read.
pub struct Transfer {
    pub head: Got,
    /// The body bytes read so far.
    pub read: u64,
    body: Incoming,
}

#[derive(Clone, Debug)]
pub struct Got {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Call {
    /// On a connection of its own.
    pub fn new(method: &str, url: &str) -> Self {
        Client::default().request(method, url)
    }

    pub fn header(self, name: &str, value: impl Display) -> Self {
        Self { request: self.request.header(name, value.to_string().into_bytes()), ..self }
    }

    /// `login` is `user:password`.
    pub fn basic(self, login: &str) -> Self {
        self.header("authorization", format!("Basic {}", BASE64_STANDARD.encode(login)))
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("authorization", format!("Bearer {token}"))
    }

    pub fn range(self, range: impl Display) -> Self {
        self.header("range", format!("bytes={range}"))
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self }
    }

    /// Returns when the head has come.
    pub async fn begin(self) -> Result<Transfer> {
        let response = self.client.0.request(self.request.body(Full::new(self.body))?);
        let (head, body) =
            timeout(TIMEOUT, response).await.context("no response came")??.into_parts();
        let head = Got { status: head.status.as_u16(), headers: head.headers, body: Bytes::new() };
        Ok(Transfer { head, read: 0, body })
    }

    /// Reads a 200 whose body must be `payload`, and keeps none of it.
    pub async fn expect(self, payload: Payload) -> Result<Got> {
        self.begin().await?.expect_rest(payload).await
    }
}

impl IntoFuture for Call {
    type Output = Result<Got>;
    type IntoFuture = Pin<Box<dyn Future<Output = Result<Got>> + Send>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.begin().await?.rest().await })
    }
}

impl Transfer {
    pub async fn piece(&mut self) -> Result<Option<Bytes>> {
        let frame = timeout(TIMEOUT, self.body.frame()).await.context("the body stalled")?;
        let piece = frame.transpose()?.map(|frame| frame.into_data().unwrap_or_default());
        self.read += piece.as_ref().map_or(0, |piece| piece.len() as u64);
        Ok(piece)
    }

    pub async fn rest(mut self) -> Result<Got> {
        let mut body = Vec::new();
        while let Some(piece) = self.piece().await? {
            body.extend_from_slice(&piece);
        }
        Ok(Got { body: body.into(), ..self.head })
    }

    /// Reads at least up to `offset`, all of which must agree with `payload`.
    pub async fn expect_until(&mut self, offset: u64, payload: Payload) -> Result<()> {
        ensure!(self.head.status == 200, "the status is {}", self.head.status);
        while self.read < offset {
            let at = self.read;
            let piece = self.piece().await?.with_context(|| format!("the body ends at {at}"))?;
            ensure!(payload.has_at(at, &piece), "wrong bytes from {at} on");
        }
        Ok(())
    }

    pub async fn expect_rest(mut self, payload: Payload) -> Result<Got> {
        self.expect_until(payload.length, payload).await?;
        let end = self.rest().await?;
        ensure!(end.body.is_empty(), "the body is too long");
        Ok(end)
    }
}

impl Got {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// Empty if there is no such field.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }

    /// Whether some node answered from its cache.
    pub fn is_hit(&self) -> bool {
        self.header("cache-status").contains("; hit")
    }
}

/// Sends bytes as they are, and returns all that comes back until the connection closes.
pub async fn raw(addr: SocketAddr, request: impl AsRef<[u8]>) -> Result<String> {
    let mut stream = TcpStream::connect(addr).await?;
    let mut response = Vec::new();
    stream.write_all(request.as_ref()).await?;
    timeout(TIMEOUT, stream.read_to_end(&mut response)).await.context("it stays open")??;
    Ok(String::from_utf8_lossy(&response).into_owned())
}
