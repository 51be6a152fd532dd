//! What the result of one request says about the origin's health.

use std::time::SystemTime;

use http::{HeaderMap, StatusCode};
use shoal_policy::{
    breaker::Event,
    cache::{ReplyKind, retry_after},
};

use super::client::RequestKind;
use crate::{
    base::metrics::OriginCause,
    origin::{
        error::{ConnectStage, OriginError},
        health::Trouble,
    },
};

/// `None` if the result does not count against the origin.
///
/// One client's quota or bad input must not shut the origin off for all, nor must its being
/// read-only. Such failures are reported, but the breaker draws nothing from them.
pub(super) fn of(
    result: Result<(StatusCode, &HeaderMap), &OriginError>,
    kind: RequestKind,
    now: SystemTime,
) -> Option<Trouble> {
    let trouble =
        result.map_or_else(of_error, |(status, headers)| of_answer(status, headers, now))?;
    let concerns_all = match kind {
        RequestKind::SharedRead => true,
        RequestKind::PersonalRead => !matches!(trouble.status.as_u16(), 429 | 500),
        RequestKind::Write => trouble.event == Event::Unreachable,
    };
    Some(if concerns_all { trouble } else { Trouble { event: Event::Inconclusive, ..trouble } })
}

/// `None` for an answer that shows the origin to be at work.
fn of_answer(status: StatusCode, headers: &HeaderMap, now: SystemTime) -> Option<Trouble> {
    // 501 and 505 say that the origin does not do what this request asks.
    if ReplyKind::of(status, headers) != ReplyKind::Failure || matches!(status.as_u16(), 501 | 505)
    {
        return None;
    }
    let pause = retry_after(headers, now).filter(|_| matches!(status.as_u16(), 429 | 503));
    let event = pause.map_or(Event::Failure, Event::RetryAfter);
    let is_rate_limit = status == StatusCode::TOO_MANY_REQUESTS;
    let asked = pause.map(|pause| format!(" with Retry-After: {}", pause.as_secs()));
    Some(Trouble {
        cause: if is_rate_limit { OriginCause::RateLimited } else { OriginCause::ServerError },
        text: format!("the origin answered {}{}", status.as_u16(), asked.unwrap_or_default()),
        status,
        event,
    })
}

/// `None` if the fault is not the origin's.
fn of_error(error: &OriginError) -> Option<Trouble> {
    let (cause, event) = match error {
        OriginError::Connect(stage, _) => {
            let cause = match stage {
                ConnectStage::Dns => OriginCause::Dns,
                ConnectStage::Tcp => OriginCause::Connect,
                ConnectStage::Proxy => OriginCause::Proxy,
                ConnectStage::Tls => OriginCause::Tls,
            };
            (cause, Event::Unreachable)
        }
        OriginError::Closed(_) => (OriginCause::Closed, Event::Failure),
        OriginError::Timeout(_) => (OriginCause::Timeout, Event::Failure),
        OriginError::Malformed(_) | OriginError::TransferCoding(_) | OriginError::PartAsWhole => {
            (OriginCause::Malformed, Event::Failure)
        }
        OriginError::Bucket(_) => (OriginCause::Token, Event::Failure),
        OriginError::Token { retry_after, .. } => {
            (OriginCause::Token, retry_after.map_or(Event::Failure, Event::RetryAfter))
        }
        OriginError::TooManyFetches
        | OriginError::BadUrl
        | OriginError::HeldBack(_)
        | OriginError::TooManyRedirects(_)
        | OriginError::Listing(_)
        | OriginError::BrokeOff
        | OriginError::WrongDigest
        | OriginError::UploadStalled
        | OriginError::UploadBroken(_)
        | OriginError::Stopping => return None,
    };
    Some(Trouble { cause, text: error.to_string(), status: error.status(), event })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::{RequestKind::*, *};

    #[test]
    fn only_an_answer_that_concerns_all_clients_counts_against_the_origin() {
        let minute = Some(Event::RetryAfter(Duration::from_secs(60)));
        for (status, pause, kind, event) in [
            (404, "", SharedRead, None),
            (501, "", SharedRead, None),
            (500, "60", SharedRead, Some(Event::Failure)),
            (503, "soon", SharedRead, Some(Event::Failure)),
            (503, "0", SharedRead, Some(Event::Failure)),
            (503, "60", PersonalRead, minute),
            (503, "60", Write, Some(Event::Inconclusive)),
            (429, "60", SharedRead, minute),
            (429, "Thu, 01 Jan 1970 00:01:00 GMT", SharedRead, minute),
            (429, "60", PersonalRead, Some(Event::Inconclusive)),
            (500, "", PersonalRead, Some(Event::Inconclusive)),
        ] {
            let headers =
                [(http::header::RETRY_AFTER, pause.parse().unwrap())].into_iter().collect();
            let status = StatusCode::from_u16(status).unwrap();
            let trouble = of(Ok((status, &headers)), kind, SystemTime::UNIX_EPOCH);
            assert_eq!(trouble.map(|trouble| trouble.event), event, "{status} {pause}");
        }
    }
}
