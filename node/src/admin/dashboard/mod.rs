//! The dashboard: static files that call the admin API with the token that the viewer gives.
//!
//! They are served as they are written, with no build step. `main.js` is the place to start.

use http::{HeaderValue, Response, header};

use crate::message::{body::Body, content::own_response};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
                      img-src 'self' data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

pub(super) fn dashboard_file(path: &str) -> Option<Response<Body>> {
    let (kind, text) = match path {
        "/" => (HTML, include_str!("index.html")),
        "/icon.svg" => ("image/svg+xml", include_str!("icon.svg")),
        "/styles/chart.css" => (CSS, include_str!("styles/chart.css")),
        "/styles/page.css" => (CSS, include_str!("styles/page.css")),
        "/styles/tables.css" => (CSS, include_str!("styles/tables.css")),
        "/styles/theme.css" => (CSS, include_str!("styles/theme.css")),
        "/scripts/activity.js" => (SCRIPT, include_str!("scripts/activity.js")),
        "/scripts/chart.js" => (SCRIPT, include_str!("scripts/chart.js")),
        "/scripts/dom.js" => (SCRIPT, include_str!("scripts/dom.js")),
        "/scripts/format.js" => (SCRIPT, include_str!("scripts/format.js")),
        "/scripts/main.js" => (SCRIPT, include_str!("scripts/main.js")),
        "/scripts/members.js" => (SCRIPT, include_str!("scripts/members.js")),
        "/scripts/origins.js" => (SCRIPT, include_str!("scripts/origins.js")),
        "/scripts/poll.js" => (SCRIPT, include_str!("scripts/poll.js")),
        "/scripts/token.js" => (SCRIPT, include_str!("scripts/token.js")),
        "/scripts/traffic.js" => (SCRIPT, include_str!("scripts/traffic.js")),
        _ => return None,
    };
    let mut response = own_response(kind, text);
    response
        .headers_mut()
        .insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    Some(response)
}
