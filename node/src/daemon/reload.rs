//! Taking up a changed configuration without dropping a connection.

use anyhow::Result;
use shoal_membership::Weight;
use tracing::{error, info};

use super::identity;
use crate::{
    config::Config,
    disk_threads::blocking,
    node::{CheckedConfig, Node, Settings},
};

/// Returns the changed keys that need a restart. On an error, the old settings stay.
pub(crate) async fn reload(node: &'static Node) -> Result<Vec<String>, String> {
    static ONE_AT_A_TIME: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let _turn = ONE_AT_A_TIME.lock().await;
    let outcome = blocking(|| replace_settings(node)).await.map_err(|error| format!("{error:#}"));
    let config = node.settings.load().config.clone();
    // Also after an error: a log that was rotated must be reopened in any case.
    node.access_log.reopen(&config.log);
    match &outcome {
        Ok(needs_restart) => info!(?needs_restart, "reloaded"),
        Err(error) => error!(error, "the configuration is refused; keeping the old one"),
    }
    *node.reload_error.lock() = outcome.clone().err();

    node.store.set_min_free(config.min_free.map(|size| shoal_storage::Size(size.0)));
    node.duplicator.set_interval(config.cluster.copy_interval.0);
    node.membership.set_seeds(config.seeds.iter().map(|seed| seed.0.clone()).collect());
    node.membership
        .edit(move |me| (me.weight, me.zone) = (Weight::new(config.weight().0), config.zone))
        .await;
    outcome
}

/// Blocks.
fn replace_settings(node: &Node) -> Result<Vec<String>> {
    let (old, mut config) = (node.settings.load_full(), Config::load(&node.flags)?);
    let needs_restart = keep_fixed(&mut config, &old);
    let mut checked = CheckedConfig::new(config)?;
    crate::front::AccessLog::check(&checked.config.log)?;
    let secret = checked.secret.take().map_or_else(|| identity::own_secret(&node.dir), Ok)?;
    let new = checked.with_secret(secret);
    if new.peer_keys() != old.peer_keys() {
        node.membership.transport().rekey(&new.peer_keys())?;
    }
    node.settings.store(new.into());
    Ok(needs_restart)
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
    keep!(data_dir, disk_size, memory_size, cache.eviction, cluster.local_cache);
    keep!(invalidation.log_marks, invalidation.log_age, log.level, log.format);
    if new.tls.certificates.is_empty() {
        keep!(tls.certificates);
    }
    changed
}
