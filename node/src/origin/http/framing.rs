//! Responses whose head says that the body is not what its status claims.

use http::{Method, Response, StatusCode, header};
use shoal_policy::cache::{ContentRange, names_a_slice, unasked_transfer_coding};

use crate::{message::content::allows_body, origin::error::OriginError};

/// Corrects the head where its meaning is plain, and refuses the response where it is not.
pub(super) fn check<B>(
    method: &Method,
    had_range: bool,
    response: &mut Response<B>,
) -> Result<(), OriginError> {
    let has_body = *method != Method::HEAD && allows_body(response.status());
    if let Some(coding) = unasked_transfer_coding(response.headers()).filter(|_| has_body) {
        return Err(OriginError::TransferCoding(coding));
    }
    if *method != Method::GET || !matches!(response.status().as_u16(), 200 | 203) {
        return Ok(());
    }
    match (names_a_slice(response.headers()), had_range) {
        (true, true) => *response.status_mut() = StatusCode::PARTIAL_CONTENT,
        (true, false) => return Err(OriginError::PartAsWhole),
        (false, _) if ContentRange::parse(response.headers()).is_some() => {
            response.headers_mut().remove(header::CONTENT_RANGE);
        }
        (false, _) => {}
    }
    Ok(())
}
