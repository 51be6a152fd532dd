//! Taking up a changed configuration without dropping a connection.

use anyhow::Result;
use shoal_membership::Weight;
use tokio::sync::mpsc;
use tracing::{error, info};

use super::node::Node;
use crate::{
    admin::{ReloadError, ReloadOrder},
    base::{
        blocking::blocking,
        config::{Config, Flags},
    },
    cluster::own_secret,
    service::AccessLog,
    site::{CheckedConfig, Settings},
};

impl Node {
    /// Carries out the orders one at a time. Never returns.
    pub(super) async fn reload_when_ordered(
        self,
        flags: Flags,
        mut orders: mpsc::Receiver<ReloadOrder>,
    ) {
        while let Some(order) = orders.recv().await {
            // A task of its own, so that not even a panic in one reload would end the later ones.
            if let Ok(outcome) = tokio::spawn(self.reload(flags.clone())).await {
                let _ = order.send(outcome);
            }
        }
    }

    /// Returns the changed keys that need a restart.
    async fn reload(self, flags: Flags) -> Result<Vec<String>, ReloadError> {
        let outcome = blocking(move || self.replace_settings(&flags)).await;
        let outcome = outcome.map_err(|error| ReloadError::Refused(error.into()));
        let config = self.settings.load().config.clone();
        // Also after an error: a log that was rotated must be reopened in any case.
        self.service.access_log.reopen(&config.log);
        match &outcome {
            Ok(needs_restart) => info!(?needs_restart, "reloaded"),
            Err(error) => error!(
                error = error.to_string(),
                "the configuration is refused; keeping the old one"
            ),
        }
        self.admin.note_reload(outcome.clone().err());

        self.cache.apply_settings();
        let membership = &self.cluster.membership;
        membership.set_seeds(config.seed_addresses());
        membership
            .edit(move |me| {
                me.weight = Weight::new(config.weight().0);
                me.zone = config.zone;
            })
            .await;
        outcome
    }

    /// Blocks.
    fn replace_settings(self, flags: &Flags) -> Result<Vec<String>> {
        let old = self.settings.load_full();
        let mut config = Config::load(flags)?;
        let needs_restart = keep_fixed(&mut config, &old);
        let mut checked = CheckedConfig::after(config, old.sites.all())?;
        AccessLog::check(&checked.config.log)?;
        let secret = checked.secret.take().map_or_else(|| own_secret(&self.files.dir), Ok)?;
        let new = checked.with_secret(secret, old.link_keys.issued.clone());
        if new.peer_keys() != old.peer_keys() {
            self.cluster.membership.transport().rekey(&new.peer_keys())?;
        }
        self.cache.disks.set_copy_budget(new.config.cluster.copy_budget.0);
        self.settings.store(new.into());
        Ok(needs_restart)
    }
}

/// Puts back the settings that only a start can apply, and names those that had changed.
fn keep_fixed(new: &mut Config, old: &Settings) -> Vec<String> {
    let mut changed = Vec::new();
    macro_rules! keep {
        ($($($key:ident).+),+) => {$(
            if new.$($key).+ != old.config.$($key).+ {
                new.$($key).+.clone_from(&old.config.$($key).+);
                changed.push(stringify!($($key).+).replace(' ', ""));
            }
        )+};
    }
    keep!(name, listen, peer_listen, advertise, admin_listen, public_url, tls.listen, threads);
    keep!(data_dir, disk_size, memory_size, cache.eviction, cluster.local_cache, cluster.bulk);
    keep!(cache.filtered_size, invalidation.log_marks, invalidation.log_age, log.level, log.format);
    if new.tls.certificates.is_empty() {
        keep!(tls.certificates);
    }
    changed
}
