//! The dashboard: static files that call the admin API with the token that the viewer gives.

use http::{HeaderValue, Response, header};

use super::typed;
use crate::body::Body;

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                      img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub(super) fn file(path: &str) -> Option<Response<Body>> {
    let mut response = match path {
        "/" => typed("text/html; charset=utf-8", include_str!("index.html")),
        _ => return None,
    };
    response
        .headers_mut()
        .insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    Some(response)
}
