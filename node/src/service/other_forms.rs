//! While the origin fails, giving a client an index in another form than it asked for.
//!
//! npm asks for a package's full document, and pnpm and yarn for the abbreviated one. Each can
//! install from either, so one client's installs prepare the cache for the others.

use std::sync::Arc;

use http::header;
use shoal_policy::cache::ReplyKind;

use super::Service;
use crate::model::{CacheRequest, CacheResponse};

impl Service {
    /// `response`, unless that is a failure and another of the rules' `accept_forms` can be had.
    pub(super) async fn or_other_form(
        &'static self,
        request: &CacheRequest,
        response: CacheResponse,
    ) -> CacheResponse {
        let forms = request.rules.accept_forms.as_deref().unwrap_or_default();
        let message = &response.message;
        let has_failed = ReplyKind::of(message.status(), message.headers()) == ReplyKind::Failure;
        let asked = request.headers.get(header::ACCEPT);
        if !has_failed || !asked.is_some_and(|asked| forms.contains(asked)) {
            return response;
        }
        for form in forms.iter().filter(|&form| Some(form) != asked) {
            let mut request = request.clone();
            request.headers.insert(header::ACCEPT, form.clone());
            let other = self.cache.get(Arc::new(request)).await;
            if matches!(other.message.status().as_u16(), 200 | 304) {
                return other;
            }
        }
        response
    }
}
