//! Which nodes own a URL, and which have it.

use shoal_api::Location;
use shoal_storage::Key;

use super::{Admin, urls::ResolvedUrl};
use crate::{message::error::HttpError, model::Command};

impl Admin {
    pub(super) async fn locate(
        &'static self,
        url: &str,
        site: Option<&str>,
    ) -> Result<Location, HttpError> {
        let ResolvedUrl { site, host, target } =
            ResolvedUrl::resolve(&self.settings.load(), url, site)?.canonical();
        let key = site.key(&host, &target, &[]);
        let view = self.cluster.membership.view();
        let owners =
            self.placement.of(&site, &key, &target, &site.rules_for(&target)).owners(&view);
        let name = |rank: usize| owners.get(rank).map(|owner| owner.profile.name.clone());
        let answers = self.run_on_all(&view, &Command::Holds(key)).await;
        let holders = answers.into_iter().filter(|(_, holds)| matches!(holds, Ok(true)));
        Ok(Location {
            primary: name(0).unwrap_or_else(|| view.me.profile.name.clone()),
            secondary: name(1),
            holders: holders.map(|(member, _)| member.profile.name).collect(),
        })
    }

    pub(super) async fn holds(&self, key: Key) -> bool {
        self.cache.look_up(key).await.all().any(|cached| !self.invalidator.is_dead(&cached.record))
    }
}
