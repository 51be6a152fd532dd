//! Why an origin gave no response that can be used, and what the client is told of that.

use std::{error::Error, io, time::Duration};

use http::StatusCode;
use shoal_policy::cache::Failure;

use crate::message::{
    body_error::{BodyError, root_cause},
    error::HttpError,
};

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum OriginError {
    #[error("the site has as many fetches open as its max_fetches allows")]
    TooManyFetches,
    #[error("the URL is not valid")]
    BadUrl,
    #[error("the origin is failing, and was not asked; its last error was: {}", .0.last_error)]
    HeldBack(HeldBack),
    #[error("cannot connect to the origin: {}{}", .0.prefix(), .1.text)]
    Connect(ConnectStage, NetworkCause),
    /// The connection ended, as an idle one may at any moment.
    #[error("the origin failed: {}", .0.text)]
    Closed(NetworkCause),
    /// What it sent is not HTTP.
    #[error("the origin failed: {}", .0.text)]
    Malformed(NetworkCause),
    #[error("the origin did not answer within {0:?}")]
    Timeout(Duration),
    #[error("the origin's token service failed: {reason}")]
    Token { reason: String, retry_after: Option<Duration> },
    #[error("the S3 server refuses the site's settings: {0}")]
    Bucket(String),
    #[error("cannot list the folder: {0}")]
    Listing(String),
    #[error("the origin redirects more than {0} times")]
    TooManyRedirects(usize),
    #[error("the origin used the transfer coding {0:?}, which it was not offered")]
    TransferCoding(String),
    #[error("the origin sent a part of the body as the whole")]
    PartAsWhole,
    #[error("the origin's response broke off")]
    BrokeOff,
    #[error("the body does not match its digest")]
    WrongDigest,
    #[error("the request's body paused for longer than limits.body_timeout")]
    UploadStalled,
    #[error("the request's body: {0}")]
    UploadBroken(BodyError),
    #[error("the node is stopping")]
    Stopping,
}

/// A request that an origin's breaker has not let through.
#[derive(Clone, Debug)]
pub(crate) struct HeldBack {
    pub(super) last_error: String,
    /// These two are as they were for that error.
    pub(super) status: StatusCode,
    pub(super) failure: Failure,
    pub(super) retry_in: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ConnectStage {
    Dns,
    Tcp,
    Proxy,
    Tls,
}

#[derive(Clone, Debug)]
pub(crate) struct NetworkCause {
    /// What the network library said.
    pub(super) text: String,
    pub(super) is_timeout: bool,
}

impl ConnectStage {
    fn prefix(self) -> &'static str {
        match self {
            Self::Dns => "DNS: ",
            Self::Tcp => "",
            Self::Proxy => "proxy: ",
            Self::Tls => "TLS: ",
        }
    }
}

impl NetworkCause {
    pub(super) fn of(error: &(dyn Error + 'static)) -> Self {
        let mut causes = std::iter::successors(Some(error), |&cause| cause.source());
        let io_error = causes.find_map(|cause| cause.downcast_ref::<io::Error>());
        Self {
            text: root_cause(error),
            is_timeout: io_error.is_some_and(|error| error.kind() == io::ErrorKind::TimedOut),
        }
    }
}

impl OriginError {
    /// The client's own body broke off.
    pub(crate) fn of_upload(error: &BodyError) -> Self {
        match error {
            BodyError::Stalled => Self::UploadStalled,
            other => Self::UploadBroken(other.clone()),
        }
    }

    /// Whether the origin may have acted on the request all the same.
    pub(crate) fn may_have_been_sent(&self) -> bool {
        !matches!(self, Self::TooManyFetches | Self::BadUrl | Self::HeldBack(_) | Self::Connect(..))
    }

    /// Which stale copies may stand in.
    pub(crate) fn failure(&self) -> Failure {
        match self {
            Self::HeldBack(held) => held.failure,
            _ => Failure::Unreachable,
        }
    }

    pub(super) fn status(&self) -> StatusCode {
        match self {
            Self::HeldBack(held) => held.status,
            Self::TooManyFetches | Self::Stopping => StatusCode::SERVICE_UNAVAILABLE,
            Self::BadUrl | Self::UploadBroken(_) => StatusCode::BAD_REQUEST,
            Self::UploadStalled => StatusCode::REQUEST_TIMEOUT,
            Self::Timeout(_) => StatusCode::GATEWAY_TIMEOUT,
            Self::Connect(_, cause) | Self::Closed(cause) | Self::Malformed(cause)
                if cause.is_timeout =>
            {
                StatusCode::GATEWAY_TIMEOUT
            }
            _ => StatusCode::BAD_GATEWAY,
        }
    }
}

impl From<OriginError> for HttpError {
    fn from(error: OriginError) -> Self {
        let response = Self::new(error.status(), error.to_string());
        match error {
            OriginError::HeldBack(held) => response.with_retry_after(held.retry_in),
            _ => response,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::body_error::SenderFault;

    #[test]
    fn an_error_gives_its_status_and_whether_the_origin_may_have_acted() {
        let cause = |is_timeout| NetworkCause { text: String::new(), is_timeout };
        for (error, status, may_have_been_sent) in [
            (OriginError::TooManyFetches, 503, false),
            (OriginError::Connect(ConnectStage::Tcp, cause(false)), 502, false),
            (OriginError::Connect(ConnectStage::Tcp, cause(true)), 504, false),
            (OriginError::Closed(cause(false)), 502, true),
            (OriginError::Timeout(Duration::ZERO), 504, true),
            (OriginError::of_upload(&BodyError::Stalled), 408, true),
            (OriginError::of_upload(&SenderFault::ClientHungUp.into()), 400, true),
        ] {
            assert_eq!(error.status(), status, "{error:?}");
            assert_eq!(error.may_have_been_sent(), may_have_been_sent, "{error:?}");
        }
    }
}
