//! Purging: by the method `PURGE` on a client port, and for the admin API.

use std::time::Duration;

use http::{Response, StatusCode};
use shoal_api::PurgeOutcome;
use shoal_policy::invalidation::{Delay, Mark, Selector, Strength};

use super::{Service, client::Client};
use crate::{
    base::config::Network,
    message::{body::Body, content::json_response, error::HttpError},
    model::CacheRequest,
    site::Settings,
};

impl Service {
    /// Ends what the selectors match. The peers hear of it after `tti`.
    pub(crate) async fn purge(
        &self,
        selectors: Vec<Selector>,
        is_soft: bool,
        tti: Duration,
    ) -> PurgeOutcome {
        // A node that has only just started would not know whom to name as pending.
        self.lifecycle.joined().await;
        let strength = if is_soft { Strength::Soft } else { Strength::Hard };
        let marks = selectors.into_iter().map(|selector| Mark { selector, strength }).collect();
        let delay = Delay { tti, max_writes: None, applies_here: true };
        let applied = self.invalidator.delay(marks, delay, self.clock.now()).await;
        self.cluster.applied_and_pending(&applied)
    }

    pub(super) async fn purge_by_method(
        &self,
        settings: &Settings,
        client: &Client,
        request: &CacheRequest,
    ) -> Result<Response<Body>, HttpError> {
        let is_listed = Network::any_contains(&settings.config.invalidation.purge_from, client.ip);
        if !is_listed && !settings.is_admin(&request.headers) {
            let reason = "PURGE needs the admin token, or an address in invalidation.purge_from";
            return Err(HttpError::new(StatusCode::FORBIDDEN, reason));
        }
        let selector =
            Selector::Url { site: request.site.name.clone(), target: request.target.clone() };
        let is_soft = request.headers.contains_key("soft-purge");
        Ok(json_response(&self.purge(vec![selector], is_soft, Duration::ZERO).await))
    }
}
