//! What each node has been doing lately, added up for the cluster.

use std::collections::HashMap;

use shoal_api::{Activity, HotObject, Rates, RecentPurge};
use shoal_policy::invalidation::{Selector, Strength};

use super::command::Command;
use crate::{disk_threads::in_bulk, monitor, node::Node};

const HOTTEST: usize = 10;
const PURGES: usize = 20;

pub(super) async fn of_cluster(node: &'static Node) -> Activity {
    let answers = Command::Activity.on_all::<Activity>(node, &node.membership.view()).await;
    let (mut history, mut hot) = (Vec::<Rates>::new(), HashMap::new());
    for activity in answers.into_iter().flat_map(|(_, answer)| answer) {
        // Newest first, because the nodes have been up for different times.
        history.resize(history.len().max(activity.history.len()), Rates::default());
        history
            .iter_mut()
            .zip(activity.history.into_iter().rev())
            .for_each(|(sum, rates)| *sum += rates);
        for object in activity.hottest {
            let sum = hot.entry((object.site.clone(), object.path.clone()));
            sum.and_modify(|sum: &mut HotObject| sum.hits_per_second += object.hits_per_second)
                .or_insert(object);
        }
    }
    history.reverse();
    let mut hottest: Vec<_> = hot.into_values().collect();
    hottest.sort_by(|a, b| b.hits_per_second.total_cmp(&a.hits_per_second));
    hottest.truncate(HOTTEST);
    Activity {
        interval_seconds: monitor::INTERVAL.as_secs(),
        history,
        hottest,
        purges: purges(node),
    }
}

pub(super) async fn of_node(node: &'static Node) -> Activity {
    let describe = |(key, hits_per_second)| {
        let object = node.cache.local_copy(&key).or_else(|| node.store.inspect(&key))?;
        let entry = object.entries.first()?;
        let (facts, size) = (&entry.meta.facts, entry.body.length());
        let path = node.settings.load().sites.path_of(&facts.site, &facts.target);
        Some(HotObject { site: facts.site.clone(), path, size, hits_per_second })
    };
    let hottest = in_bulk(move || {
        node.store.in_demand(2 * HOTTEST).into_iter().filter_map(describe).collect()
    })
    .await
    .unwrap_or_default();
    Activity { history: node.monitor.history.lock().clone().into(), hottest, ..Activity::default() }
}

fn purges(node: &Node) -> Vec<RecentPurge> {
    let (now, settings) = (node.clock.now(), node.settings.load());
    let marks = node.invalidator.latest(PURGES).into_iter().map(|(mark, time)| {
        let path = |site: &str, target: &str| Some(settings.sites.path_of(site, target));
        let (kind, value, site) = match mark.selector {
            Selector::Url { site, target } => ("url", path(&site, &target), Some(site)),
            Selector::Prefix { site, prefix } => ("prefix", path(&site, &prefix), Some(site)),
            Selector::Tag { site, tag } => ("tag", Some(tag), Some(site)),
            Selector::All => ("all", None, None),
        };
        let (soft, age_seconds) = (mark.strength == Strength::Soft, now.since(time).as_secs());
        RecentPurge { kind: kind.into(), site, value, soft, age_seconds }
    });
    marks.collect()
}
