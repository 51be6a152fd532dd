//! Why an origin gave no response, in words for the client.

use std::{borrow::Cow, error::Error, io};

use http::StatusCode;

use crate::{
    body::{BodyError, root_cause},
    refusal::HttpError,
};

#[derive(Clone, Debug)]
pub(crate) struct OriginError {
    pub(crate) refusal: HttpError,
    /// The origin may have acted on the request all the same.
    pub(crate) maybe_sent: bool,
    /// The connection closed, as an idle one may at any moment.
    pub(super) hung_up: bool,
}

impl OriginError {
    pub(crate) fn new(
        status: StatusCode,
        reason: impl Into<Cow<'static, str>>,
        maybe_sent: bool,
    ) -> Self {
        Self { refusal: HttpError::new(status, reason), maybe_sent, hung_up: false }
    }
}

impl From<&hyper_util::client::legacy::Error> for OriginError {
    fn from(error: &hyper_util::client::legacy::Error) -> Self {
        let causes = || std::iter::successors(error.source(), |&cause| cause.source());
        let kind =
            causes().find_map(|cause| cause.downcast_ref::<io::Error>()).map(io::Error::kind);
        let cause = root_cause(error);
        if let Some(upload) = causes().find_map(|cause| cause.downcast_ref::<BodyError>()) {
            return upload.into();
        }
        let timed_out = kind == Some(io::ErrorKind::TimedOut);
        let status = if timed_out { StatusCode::GATEWAY_TIMEOUT } else { StatusCode::BAD_GATEWAY };
        if error.is_connect() {
            return Self::new(status, format!("cannot connect to the origin: {cause}"), false);
        }
        let unreadable = causes().any(|c| c.downcast_ref().is_some_and(hyper::Error::is_parse));
        Self {
            hung_up: !unreadable,
            ..Self::new(status, format!("the origin failed: {cause}"), true)
        }
    }
}

/// The client's own body broke off.
impl From<&BodyError> for OriginError {
    fn from(upload: &BodyError) -> Self {
        match upload {
            BodyError::Stalled => {
                let reason = "the request's body paused for longer than limits.body_timeout";
                Self::new(StatusCode::REQUEST_TIMEOUT, reason, true)
            }
            _ => Self::new(StatusCode::BAD_REQUEST, format!("the request's body: {upload}"), true),
        }
    }
}
