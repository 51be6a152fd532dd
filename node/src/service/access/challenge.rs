//! Refusing a request in the way that the site's clients understand.

use http::{HeaderValue, Response, StatusCode, header};
use serde_json::json;

use crate::{
    base::config::Preset,
    message::{body::Body, content::json_response, error::HttpError},
    site::Site,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::service) enum Denial {
    Address,
    NoLogin,
    WrongLogin,
    OnlyReader,
}

impl Denial {
    pub(super) fn into_response(self, site: &Site) -> Response<Body> {
        let (status, reason) = match self {
            Self::Address => (StatusCode::FORBIDDEN, "this site is closed to your address"),
            Self::NoLogin => (StatusCode::UNAUTHORIZED, "this site needs a login"),
            Self::WrongLogin => (StatusCode::UNAUTHORIZED, "this site does not accept that login"),
            Self::OnlyReader => (StatusCode::FORBIDDEN, "that login may only read"),
        };
        let wants_login = status == StatusCode::UNAUTHORIZED;
        let message = format!("shoal: {reason}");
        let mut response = match site.preset {
            Some(Preset::Oci) => {
                let code = if wants_login { "UNAUTHORIZED" } else { "DENIED" };
                as_registry(json_response(&json!({"errors": [{"code": code, "message": message}]})))
            }
            Some(Preset::Npm | Preset::Huggingface) => json_response(&json!({"error": message})),
            _ => HttpError::new(status, reason).into_response(),
        };
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.remove(header::WWW_AUTHENTICATE);
        for challenge in challenges(site).into_iter().filter(|_| wants_login) {
            headers.extend(challenge.parse().map(|value| (header::WWW_AUTHENTICATE, value)));
        }
        response
    }
}

/// Docker takes a server without this field for no registry.
pub(in crate::service) fn as_registry(mut response: Response<Body>) -> Response<Body> {
    let version = HeaderValue::from_static("registry/2.0");
    response.headers_mut().insert("docker-distribution-api-version", version);
    response
}

/// Container clients take `Bearer` to mean that there is a token service, so they get only `Basic`.
fn challenges(site: &Site) -> Vec<String> {
    let realm = format!("realm=\"{}\"", site.name);
    let basic = format!("Basic {realm}, charset=\"UTF-8\"");
    match site.preset {
        Some(Preset::Cargo) => vec!["Cargo".to_owned(), basic],
        None | Some(Preset::Npm | Preset::Huggingface) => vec![basic, format!("Bearer {realm}")],
        _ => vec![basic],
    }
}
