//! The admin port's routes.

use std::time::Duration;

use http::{HeaderValue, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use shoal_api::{Failure, NodeRequest};

use super::{Admin, dashboard::dashboard_file, members::describe_members};
use crate::{
    base::metrics,
    message::{
        body::Body,
        content::{PLAIN_TEXT, json_response, own_response},
        error::HttpError,
    },
};

const MAX_BODY: u64 = 1 << 20;

impl Admin {
    pub(super) async fn route(&'static self, request: Request<Incoming>) -> Response<Body> {
        let result = match request.uri().path() {
            "/healthz" => Ok(own_response(PLAIN_TEXT, "ok\n")),
            "/readyz" => Ok(self.readiness()),
            "/metrics" => {
                self.update_gauges().await;
                let origins = self.settings.load().sites.origins();
                let origins: Vec<_> = origins.iter().map(|origin| origin.metrics()).collect();
                let text = metrics::exposition(&origins);
                Ok(own_response("text/plain; version=0.0.4; charset=utf-8", text))
            }
            path if !path.starts_with("/v1/") => dashboard_file(path).ok_or_else(unknown_route),
            _ if !self.settings.load().is_admin(request.headers()) => Err(HttpError::new(
                StatusCode::UNAUTHORIZED,
                "this needs the cluster's admin token, which `shoalctl token` prints",
            )),
            _ => self.api(request).await,
        };
        result.unwrap_or_else(|error| {
            let mut response = json_response(&Failure { error: error.to_string() });
            *response.status_mut() = error.status;
            if error.status == StatusCode::UNAUTHORIZED {
                response
                    .headers_mut()
                    .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
            }
            response
        })
    }

    async fn api(&'static self, request: Request<Incoming>) -> Result<Response<Body>, HttpError> {
        let (head, body) = request.into_parts();
        let parameter = |name: &str| {
            let fields =
                head.uri.query().unwrap_or_default().split('&').filter_map(|f| f.split_once('='));
            let value = fields.into_iter().find(|(key, _)| *key == name)?.1.replace('+', " ");
            Some(percent_decode_str(&value).decode_utf8_lossy().into_owned())
        };
        let required = |name: &str| {
            parameter(name)
                .ok_or_else(|| HttpError::bad_request(format!("the parameter `{name}` is missing")))
        };
        Ok(match (head.method.as_str(), head.uri.path()) {
            ("GET", "/v1/members") => {
                json_response(&describe_members(&self.cluster.membership.view()))
            }
            ("GET", "/v1/status") => json_response(&self.status().await),
            ("GET", "/v1/activity") => json_response(&self.activity().await),
            ("GET", "/v1/locate") => {
                json_response(&self.locate(&required("url")?, parameter("site").as_deref()).await?)
            }
            ("GET", "/v1/objects") => json_response(&self.list(parameter).await?),
            ("GET", "/v1/pins") => json_response(&self.pins()),
            ("POST", "/v1/pin") => json_response(&self.pin(read(body).await?).await?),
            ("POST", "/v1/unpin") => json_response(&self.unpin(read(body).await?).await?),
            ("GET", "/v1/drain") => json_response(&self.drain_progress(&required("node")?).await?),
            ("POST", "/v1/add") => json_response(&self.add(read(body).await?).await?),
            ("POST", "/v1/drain") => json_response(&self.drain(read(body).await?).await?),
            ("POST", "/v1/undrain") => {
                json_response(&self.undrain(&read::<NodeRequest>(body).await?.node).await?)
            }
            ("POST", "/v1/remove") => {
                json_response(&self.remove(&read::<NodeRequest>(body).await?.node).await?)
            }
            ("POST", "/v1/reload") => json_response(&self.reload(read(body).await?).await?),
            ("POST", "/v1/prefetch") => json_response(&self.prefetch(read(body).await?).await?),
            ("POST", "/v1/verify") => json_response(&self.verify(read(body).await?).await?),
            ("POST", "/v1/purge") => json_response(&self.purge(read(body).await?).await?),
            _ => return Err(unknown_route()),
        })
    }

    fn readiness(&self) -> Response<Body> {
        let Err(reason) = self.check_ready() else { return own_response(PLAIN_TEXT, "ready\n") };
        let mut response = own_response(PLAIN_TEXT, format!("{reason}\n"));
        *response.status_mut() = StatusCode::SERVICE_UNAVAILABLE;
        response
    }
}

async fn read<T: DeserializeOwned>(body: Incoming) -> Result<T, HttpError> {
    let body =
        Body::incoming(body).with_timeout(Duration::from_secs(10), ()).gather(MAX_BODY).await;
    let bytes = body
        .map_err(|error| HttpError::bad_request(error.to_string()))?
        .map_err(|_| HttpError::bad_request("the body is larger than 1 MiB"))?;
    serde_json::from_slice(if bytes.is_empty() { b"{}" } else { &bytes })
        .map_err(|error| HttpError::bad_request(format!("the body is not valid: {error}")))
}

fn unknown_route() -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, "there is no such route, or not for this method")
}
