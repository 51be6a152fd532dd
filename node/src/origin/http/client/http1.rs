//! One HTTP/1.1 connection to an origin or a proxy, by way of hyper.

use std::{error::Error, io};

use http::{Method, Request, Response, Uri, header};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;

use super::{
    Failed, Fault,
    connector::{Connected, Link, Route, host_field},
    head_watch::{HeadWatch, OddFraming},
    proxy,
};
use crate::{
    message::{body::Body, body_error::BodyError, interim::InterimSender},
    origin::error::{NetworkCause, OriginError},
};

const MAX_FIELDS: usize = 256;

pub(super) struct Connection {
    sender: SendRequest<Body>,
    heads: HeadWatch,
    pub(super) link: Link,
}

impl Connection {
    pub(super) async fn start(connected: Connected) -> io::Result<Self> {
        let heads = HeadWatch::default();
        let mut builder = Builder::new();
        // A line that is no field at all stays an error. It might have said `private`.
        builder
            .max_headers(MAX_FIELDS)
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true);
        let io = TokioIo::new(heads.around(connected.io));
        let (sender, driver) = builder.handshake(io).await.map_err(io::Error::other)?;
        tokio::spawn(driver.with_upgrades());
        Ok(Self { sender, heads, link: connected.link })
    }

    pub(super) fn is_ready(&self) -> bool {
        self.sender.is_ready()
    }

    /// False if it closes instead.
    pub(super) async fn becomes_ready(&mut self) -> bool {
        self.sender.ready().await.is_ok()
    }

    /// `request` has a whole URL.
    pub(super) async fn send(
        mut self,
        mut request: Request<Body>,
        route: &Route,
        interim: &InterimSender,
    ) -> Result<(Response<Body>, Self), Failed> {
        address(&mut request, route);
        // An HTTP/2 client need not have stated it, and many servers refuse a write without it.
        let expects_body = matches!(*request.method(), Method::POST | Method::PUT | Method::PATCH);
        if expects_body && request.body().left() == Some(0) {
            request.headers_mut().insert(header::CONTENT_LENGTH, 0.into());
        }
        if interim.is_wanted() {
            let interim = interim.clone();
            hyper::ext::on_informational(&mut request, move |response| {
                interim.send(response.status(), response.headers());
            });
        }
        self.heads.expect_response();
        let response = self.sender.try_send_request(request).await.map_err(|mut error| {
            let is_unsent = error.take_message().is_some();
            let failed = classify(&error.into_error());
            if is_unsent { Failed { fault: Fault::Unprocessed, ..failed } } else { failed }
        })?;

        if route.is_forwarded()
            && let Some(error) = proxy::own_error(response.status(), response.headers())
        {
            return Err(Failed { error, fault: Fault::Other });
        }
        Ok((response.map(Body::incoming), self))
    }
}

/// Gives the target the form that the next hop expects (RFC 9112 §3.2).
fn address(request: &mut Request<Body>, route: &Route) {
    if !request.headers().contains_key(header::HOST) {
        let host = host_field(request.uri());
        request.headers_mut().extend(host.map(|host| (header::HOST, host)));
    }
    if let Some(login) = route.proxy_login() {
        request.headers_mut().insert(header::PROXY_AUTHORIZATION, login.clone());
    }
    if !route.is_forwarded() {
        let target = request.uri().path_and_query().cloned();
        *request.uri_mut() = target.map(Uri::from).unwrap_or_default();
    }
}

fn classify(error: &hyper::Error) -> Failed {
    let causes = || std::iter::successors(error.source(), |&cause| cause.source());
    if let Some(upload) = causes().find_map(|cause| cause.downcast_ref::<BodyError>()) {
        return Failed { error: OriginError::of_upload(upload), fault: Fault::Other };
    }
    let io_error = causes().find_map(|cause| cause.downcast_ref::<io::Error>());
    let has_odd_framing =
        io_error.and_then(io::Error::get_ref).is_some_and(|inner| inner.is::<OddFraming>());
    let cause = NetworkCause::of(error);
    if error.is_parse() || has_odd_framing {
        Failed { error: OriginError::Malformed(cause), fault: Fault::Other }
    } else {
        Failed { error: OriginError::Closed(cause), fault: Fault::ConnectionLost }
    }
}
