//! Posting JSON to an operator's webhook, with the same HTTP client that origins get.

use std::time::Duration;

use http::{HeaderValue, Method, StatusCode, header};
use tokio::time::timeout;

use super::client::{Client, ReplayableRequest};
use crate::{
    base::{blocking::blocking, config::SiteConfig},
    origin::OriginError,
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
    Url(#[from] http::uri::InvalidUri),
    #[error(transparent)]
    Network(#[from] OriginError),
    #[error("it answered {0}")]
    Status(StatusCode),
    #[error("it did not answer within {} s", TIMEOUT.as_secs())]
    Timeout,
}

pub(crate) async fn post_json(
    url: &str,
    value: &impl serde::Serialize,
) -> Result<(), WebhookError> {
    let client = blocking(|| Client::new(&SiteConfig::default())).await?;
    let headers = [(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))];
    let body = serde_json::to_vec(value)?;
    let request = ReplayableRequest::own(Method::POST, headers.into_iter().collect(), body.into());
    let url = url.parse()?;
    let sending = client.send(&url, &request.headers, &request);
    let response = timeout(TIMEOUT, sending).await.map_err(|_| WebhookError::Timeout)??;
    match response.status() {
        status if status.is_success() => Ok(()),
        status => Err(WebhookError::Status(status)),
    }
}
