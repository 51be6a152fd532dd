//! Setting, lifting and listing pins.

use std::time::Duration;

use shoal_api::{Pin, PinRequest, PurgeOutcome};
use shoal_policy::crowd::{Pattern, Spread};

use super::{Admin, urls::ResolvedUrl};
use crate::message::error::HttpError;

const MAX_TARGET: usize = 2048;
const MAX_NODES: usize = 100;
const TIMEOUT: Duration = Duration::from_secs(5);

impl Admin {
    pub(super) async fn pin(&'static self, request: PinRequest) -> Result<PurgeOutcome, HttpError> {
        let spread = match (request.copies, &request.nodes[..]) {
            (Some(copies), []) => Spread::Copies(copies),
            (None, nodes) if (1..=MAX_NODES).contains(&nodes.len()) => {
                let names = nodes
                    .iter()
                    .map(|name| self.member_named(name).map(|member| member.profile.name));
                Spread::Nodes(names.collect::<Result<_, _>>()?)
            }
            _ => {
                return Err(HttpError::bad_request(format!(
                    "give either `copies`, or 1 to {MAX_NODES} `nodes`"
                )));
            }
        };
        self.set_pin(self.pattern_of(&request)?, Some(spread)).await
    }

    pub(super) async fn unpin(
        &'static self,
        request: PinRequest,
    ) -> Result<PurgeOutcome, HttpError> {
        let pattern = self.pattern_of(&request)?;
        if !self.placement.pins.current().all().any(|(pinned, _)| *pinned == pattern) {
            return Err(HttpError::conflict(format!(
                "{} has no pin of its own; `shoalctl pin` lists them",
                request.url
            )));
        }
        self.set_pin(pattern, None).await
    }

    pub(super) fn pins(&self) -> Vec<Pin> {
        let describe = |(pattern, spread): (&Pattern, &Spread)| {
            let (copies, nodes) = match spread.clone() {
                Spread::Copies(copies) => (Some(copies), Vec::new()),
                Spread::Nodes(nodes) => (None, nodes),
            };
            let path = self.settings.load().sites.path_of(&pattern.site, &pattern.target);
            Pin { site: pattern.site.clone(), path, prefix: pattern.is_prefix, copies, nodes }
        };
        self.placement.pins.current().all().map(describe).collect()
    }

    fn pattern_of(&self, request: &PinRequest) -> Result<Pattern, HttpError> {
        let resolved =
            ResolvedUrl::resolve(&self.settings.load(), &request.url, request.site.as_deref())?;
        let ResolvedUrl { site, target, .. } =
            if request.prefix { resolved } else { resolved.canonical() };
        match target.len() {
            ..=MAX_TARGET => {
                Ok(Pattern { site: site.name.clone(), target, is_prefix: request.prefix })
            }
            _ => Err(HttpError::bad_request(format!(
                "a pin's path may have {MAX_TARGET} bytes; pin a prefix of it"
            ))),
        }
    }

    async fn set_pin(
        &'static self,
        pattern: Pattern,
        spread: Option<Spread>,
    ) -> Result<PurgeOutcome, HttpError> {
        self.lifecycle.joined().await;
        self.placement
            .set_pin(pattern, spread)
            .await
            .map_err(|error| HttpError::conflict(error.to_string()))?;
        let peers = self.cluster.membership.view().live_peers().map(|peer| peer.id).collect();
        let mut applied = self.crowds.send_bulletins(peers, TIMEOUT).await;
        applied.push(self.cluster.id);
        Ok(self.cluster.applied_and_pending(&applied))
    }
}
