//! The admin port's routes.

use std::time::Duration;

use http::{HeaderValue, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use shoal_api::{DrainProgress, Failure, NodeRequest};

use super::{
    activity, command::Command, dashboard, json, locate, members, objects, pins, prefetch, purge,
    status, typed,
};
use crate::{body::Body, metrics, node::Node, refusal::HttpError};

const MAX_BODY: u64 = 1 << 20;
const TEXT: &str = "text/plain; charset=utf-8";

pub(super) async fn route(node: &'static Node, request: Request<Incoming>) -> Response<Body> {
    let result = match request.uri().path() {
        "/healthz" => Ok(typed(TEXT, "ok\n")),
        "/readyz" => Ok(readiness(node)),
        "/metrics" => {
            status::take_readings(node).await;
            Ok(typed("text/plain; version=0.0.4; charset=utf-8", metrics::exposition()))
        }
        path if !path.starts_with("/v1/") => dashboard::file(path).ok_or_else(unknown_route),
        _ if !node.settings.load().is_admin(request.headers()) => Err(HttpError::new(
            StatusCode::UNAUTHORIZED,
            "this needs the cluster's admin token, which `shoalctl token` prints",
        )),
        _ => api(node, request).await,
    };
    result.unwrap_or_else(|refusal| {
        let mut response = json(&Failure { error: refusal.to_string() });
        *response.status_mut() = refusal.status;
        if refusal.status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    })
}

async fn api(node: &'static Node, request: Request<Incoming>) -> Result<Response<Body>, HttpError> {
    let (head, body) = request.into_parts();
    let parameter = |name: &str| {
        let fields =
            head.uri.query().unwrap_or_default().split('&').filter_map(|f| f.split_once('='));
        let value = fields.into_iter().find(|(key, _)| *key == name)?.1.replace('+', " ");
        Some(percent_decode_str(&value).decode_utf8_lossy().into_owned())
    };
    let required = |name: &str| {
        parameter(name).ok_or_else(|| bad_request(format!("the parameter `{name}` is missing")))
    };
    Ok(match (head.method.as_str(), head.uri.path()) {
        ("GET", "/v1/members") => json(&status::members(&node.membership.view())),
        ("GET", "/v1/status") => json(&status::status(node).await),
        ("GET", "/v1/activity") => json(&activity::of_cluster(node).await),
        ("GET", "/v1/locate") => {
            json(&locate::locate(node, &required("url")?, parameter("site").as_deref()).await?)
        }
        ("GET", "/v1/objects") => json(&objects::list(node, parameter).await?),
        ("GET", "/v1/pins") => json(&pins::list(node)),
        ("POST", "/v1/pin") => json(&pins::pin(node, read(body).await?).await?),
        ("POST", "/v1/unpin") => json(&pins::unpin(node, read(body).await?).await?),
        ("GET", "/v1/drain") => {
            let member = members::find(node, &required("node")?)?;
            json(&Command::DrainProgress.on_member::<Option<DrainProgress>>(node, &member).await?)
        }
        ("POST", "/v1/add") => json(&members::add(node, read(body).await?).await?),
        ("POST", "/v1/drain") => json(&members::drain(node, read(body).await?).await?),
        ("POST", "/v1/undrain") => {
            json(&members::undrain(node, &read::<NodeRequest>(body).await?.node).await?)
        }
        ("POST", "/v1/remove") => {
            json(&members::remove(node, &read::<NodeRequest>(body).await?.node).await?)
        }
        ("POST", "/v1/reload") => json(&members::reload(node, read(body).await?).await?),
        ("POST", "/v1/prefetch") => json(&prefetch::prefetch(node, read(body).await?).await?),
        ("POST", "/v1/verify") => json(&objects::verify(node, read(body).await?).await?),
        ("POST", "/v1/purge") => json(&purge::purge(node, read(body).await?).await?),
        _ => return Err(unknown_route()),
    })
}

fn readiness(node: &Node) -> Response<Body> {
    let unready = node.unready();
    let mut response = typed(TEXT, format!("{}\n", unready.unwrap_or("ready")));
    if unready.is_some() {
        *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
    }
    response
}

async fn read<T: DeserializeOwned>(body: Incoming) -> Result<T, HttpError> {
    let body = Body::incoming(body, Duration::from_secs(10), ()).gather(MAX_BODY).await;
    let bytes =
        body.map_err(bad_request)?.map_err(|_| bad_request("the body is larger than 1 MiB"))?;
    serde_json::from_slice(if bytes.is_empty() { b"{}" } else { &bytes })
        .map_err(|error| bad_request(format!("the body is not valid: {error}")))
}

pub(super) fn bad_request(reason: impl ToString) -> HttpError {
    HttpError::new(StatusCode::BAD_REQUEST, reason.to_string())
}

fn unknown_route() -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, "there is no such route, or not for this method")
}
