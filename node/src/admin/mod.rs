//! The admin port: health, metrics, and the API by which any node speaks for the whole cluster.
//!
//! A route that concerns other nodes sends each a [`Command`], and adds up their answers. Errors are
//! typed until they reach the route, or the peer that asked.

mod activity;
mod command;
mod dashboard;
mod gauges;
mod issued_links;
mod locate;
mod members;
mod monitor;
mod objects;
mod pins;
mod prefetch;
mod purge;
mod reload;
mod report;
mod routes;
mod slow_paths;
mod status;
mod urls;

use std::{convert::Infallible, io, time::Duration};

use futures_util::FutureExt;
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
pub(crate) use issued_links::read_issued_links;
use monitor::Monitor;
use reload::Reloads;
pub(crate) use reload::{ReloadError, ReloadOrder};
use tokio::sync::{Semaphore, mpsc};

use crate::{
    base::{clock::Clock, lifecycle::Lifecycle, tcp::Listener},
    cache::Cache,
    cluster::Cluster,
    crowd::{Crowds, Placement},
    invalidation::Invalidator,
    service::Service,
    site::LiveSettings,
};

static CONNECTIONS: Semaphore = Semaphore::const_new(256);

pub(crate) struct Admin {
    monitor: Monitor,
    reloads: Reloads,
    service: &'static Service,
    cache: &'static Cache,
    crowds: &'static Crowds,
    placement: &'static Placement,
    invalidator: &'static Invalidator,
    cluster: &'static Cluster,
    settings: &'static LiveSettings,
    clock: &'static Clock,
    lifecycle: &'static Lifecycle,
}

impl Admin {
    /// Also returns the orders to reload, which only the daemon can carry out.
    pub(crate) fn new(
        service: &'static Service,
        placement: &'static Placement,
    ) -> (Self, mpsc::Receiver<ReloadOrder>) {
        let Service { cache, crowds, invalidator, cluster, settings, clock, lifecycle, .. } =
            *service;
        let (reloads, orders) = Reloads::new();
        let monitor = Monitor::default();
        (
            Self {
                monitor,
                reloads,
                service,
                cache,
                crowds,
                placement,
                invalidator,
                cluster,
                settings,
                clock,
                lifecycle,
            },
            orders,
        )
    }

    pub(crate) fn listen(&'static self, listener: std::net::TcpListener) -> io::Result<()> {
        let listener = Listener::new(listener)?;
        tokio::spawn(async move {
            while let Ok(slot) = CONNECTIONS.acquire().await {
                let stream = listener.accept_registered().await;
                let _ = socket2::SockRef::from(&stream)
                    .set_tcp_user_timeout(Some(Duration::from_secs(60)));
                let handler =
                    service_fn(move |request| self.route(request).map(Ok::<_, Infallible>));
                let connection = http1::Builder::new()
                    .timer(TokioTimer::new())
                    .header_read_timeout(Duration::from_secs(10))
                    .serve_connection(TokioIo::new(stream), handler);
                tokio::spawn(connection.map(|_| drop(slot)));
            }
        });
        Ok(())
    }
}
