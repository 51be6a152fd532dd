//! From an operator's purge request to the selectors that it stands for.

use std::time::Duration;

use http::StatusCode;
use shoal_api::{PurgeOutcome, PurgeRequest, PurgeTarget};
use shoal_policy::invalidation::Selector;

use super::{
    Admin,
    urls::{ResolvedUrl, site_named},
};
use crate::message::error::HttpError;

const MAX_SELECTOR: usize = 64 << 10;

impl Admin {
    pub(super) async fn purge(
        &'static self,
        request: PurgeRequest,
    ) -> Result<PurgeOutcome, HttpError> {
        // A stop waits for this purge to reach the peers. A later one would stay in this node's journal.
        let _running = self.lifecycle.tasks.token();
        if self.lifecycle.is_stopping() {
            return Err(HttpError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "this node is stopping; ask another",
            ));
        }
        let settings = self.settings.load_full();
        let site = request.site.as_deref();
        let chosen = match site {
            Some(name) => std::slice::from_ref(site_named(&settings, name)?),
            None => settings.sites.all(),
        };
        let names = chosen.iter().map(|site| site.name.clone());
        let mut tti = settings.config.tti.0;
        let selectors = match request.target {
            PurgeTarget::Url(text) | PurgeTarget::Tag(text) | PurgeTarget::Prefix(text)
                if text.trim().is_empty() || text.len() > MAX_SELECTOR =>
            {
                return Err(HttpError::bad_request(
                    "a URL, tag or prefix must have 1 to 65,536 bytes",
                ));
            }
            PurgeTarget::Url(url) => {
                let ResolvedUrl { site, target, .. } =
                    ResolvedUrl::resolve(&settings, &url, site)?.canonical();
                tti = site.rules_for(&target).tti;
                vec![Selector::Url { site: site.name.clone(), target }]
            }
            PurgeTarget::Prefix(prefix) => {
                let ResolvedUrl { site, target, .. } =
                    ResolvedUrl::resolve(&settings, &prefix, site)?;
                vec![Selector::Prefix { site: site.name.clone(), prefix: target }]
            }
            PurgeTarget::Tag(tag) => {
                names.map(|site| Selector::Tag { site, tag: tag.trim().into() }).collect()
            }
            PurgeTarget::All if site.is_none() => vec![Selector::All],
            PurgeTarget::All => {
                names.map(|site| Selector::Prefix { site, prefix: String::new() }).collect()
            }
        };
        let delay = if request.delayed { tti } else { Duration::ZERO };
        Ok(self.service.purge(selectors, request.soft, delay).await)
    }
}
