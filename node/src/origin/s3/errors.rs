//! S3's error replies. They may quote the site's key and session token, so no client gets one.

use std::time::Duration;

use http::{Method, Response, StatusCode, header};
use serde::Deserialize;
use tokio::time::timeout;

use crate::{
    message::{body::Body, content::add_missing_date},
    origin::error::OriginError,
};

const MAX_REPLY: u64 = 64 << 10;
const REPLY_TIMEOUT: Duration = Duration::from_secs(5);

/// These say that the site is set up wrongly, and nothing about the object.
const WRONG_SETTINGS: [&str; 2] = ["IllegalLocationConstraintException", "NoSuchBucket"];

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ErrorReply {
    code: String,
}

/// What stands in for an error reply or a redirect.
pub(super) async fn replace(
    method: &Method,
    reply: Response<Body>,
) -> Result<Response<Body>, OriginError> {
    let (head, body) = reply.into_parts();
    let text = timeout(REPLY_TIMEOUT, body.gather(MAX_REPLY)).await;
    let text = text.ok().and_then(Result::ok).and_then(Result::ok).unwrap_or_default();
    let code = quick_xml::de::from_reader::<_, ErrorReply>(&text[..]).ok().map(|reply| reply.code);
    let is_word =
        |code: &String| code.len() <= 64 && code.chars().all(|c| c.is_ascii_alphanumeric());
    let code = code.filter(is_word).unwrap_or_else(|| head.status.as_str().to_owned());

    if head.status.is_redirection() || WRONG_SETTINGS.contains(&code.as_str()) {
        let region = head.headers.get("x-amz-bucket-region").and_then(|it| it.to_str().ok());
        let hint = region.map(|region| format!(" (the bucket's region is {region:?})"));
        return Err(OriginError::Bucket(code + &hint.unwrap_or_default()));
    }
    let mut response = error(method, head.status, &code);
    for name in [header::RETRY_AFTER, header::CONTENT_RANGE] {
        response.headers_mut().extend(head.headers.get(&name).map(|value| (name, value.clone())));
    }
    Ok(response)
}

/// In the form that S3's own clients expect.
pub(super) fn error(method: &Method, status: StatusCode, code: &str) -> Response<Body> {
    let message = status.canonical_reason().unwrap_or_default();
    let text = format!("<Error><Code>{code}</Code><Message>{message}</Message></Error>\n");
    let mut response =
        Response::new(if method == Method::HEAD { Body::EMPTY } else { text.into() });
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, header::HeaderValue::from_static("application/xml"));
    add_missing_date(headers);
    response
}
