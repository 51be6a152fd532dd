//! Posting JSON to an operator's webhook, with the same HTTP client that origins get.

use std::time::Duration;

use http::{Request, StatusCode, header};
use tokio::time::timeout;

use super::pool;
use crate::{
    base::{blocking::blocking, config::SiteConfig},
    message::{body::Body, body_error::root_cause},
};

const TIMEOUT: Duration = Duration::from_secs(10);

/// None of these holds the URL, which often has a secret in it.
#[derive(Debug, thiserror::Error)]
pub(crate) enum WebhookError {
    #[error(transparent)]
    Client(#[from] anyhow::Error),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error(transparent)]
    Request(#[from] http::Error),
    #[error("{}", root_cause(.0))]
    Network(#[from] hyper_util::client::legacy::Error),
    #[error("it answered {0}")]
    Status(StatusCode),
    #[error("it did not answer within {} s", TIMEOUT.as_secs())]
    Timeout,
}

pub(crate) async fn post_json(
    url: &str,
    value: &impl serde::Serialize,
) -> Result<(), WebhookError> {
    let pool = blocking(|| pool::new(&SiteConfig::default(), pool::IDLE_FOR_WRITES)).await?;
    let body = Body::from(serde_json::to_vec(value)?);
    let request = Request::post(url).header(header::CONTENT_TYPE, "application/json").body(body)?;
    let response =
        timeout(TIMEOUT, pool.request(request)).await.map_err(|_| WebhookError::Timeout)??;
    match response.status() {
        status if status.is_success() => Ok(()),
        status => Err(WebhookError::Status(status)),
    }
}
