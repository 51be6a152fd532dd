//! The admin port: health, metrics, and the API by which any node speaks for the whole cluster.

mod activity;
mod command;
mod dashboard;
mod locate;
mod members;
mod objects;
mod pins;
mod prefetch;
mod purge;
mod routes;
mod status;

use std::{convert::Infallible, io, time::Duration};

pub(crate) use command::execute;
use futures_util::FutureExt;
use http::{HeaderValue, Response, header};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
pub(crate) use purge::purge_url;
use tokio::{net::TcpListener, sync::Semaphore};

use crate::{body::Body, front, node::Node};

static CONNECTIONS: Semaphore = Semaphore::const_new(256);

pub(crate) fn listen(node: &'static Node, listener: std::net::TcpListener) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    tokio::spawn(async move {
        while let Ok(place) = CONNECTIONS.acquire().await {
            let (stream, _) = front::accept(&listener).await;
            let _ =
                socket2::SockRef::from(&stream).set_tcp_user_timeout(Some(Duration::from_secs(60)));
            let service =
                service_fn(move |request| routes::route(node, request).map(Ok::<_, Infallible>));
            let connection = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(Duration::from_secs(10))
                .serve_connection(TokioIo::new(stream), service);
            tokio::spawn(connection.map(|_| drop(place)));
        }
    });
    Ok(())
}

pub(crate) fn json(value: &impl serde::Serialize) -> Response<Body> {
    let mut text = serde_json::to_vec(value).unwrap_or_default();
    text.push(b'\n');
    typed("application/json", text)
}

fn typed(kind: &'static str, body: impl Into<Body>) -> Response<Body> {
    let mut response = Response::new(body.into());
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(kind));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
