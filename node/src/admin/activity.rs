//! What each node has been doing lately, added up for the cluster.

use std::collections::HashMap;

use shoal_api::{Activity, HotObject, Rates, RecentPurge};
use shoal_policy::invalidation::{Selector, Strength};

use super::{Admin, monitor::SAMPLE_INTERVAL};
use crate::model::Command;

const HOTTEST: usize = 10;
const PURGES: usize = 20;

impl Admin {
    pub(super) async fn activity(&'static self) -> Activity {
        let answers =
            self.run_on_all::<Activity>(&self.cluster.membership.view(), &Command::Activity).await;
        let mut history = Vec::<Rates>::new();
        let mut hot = HashMap::new();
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
            interval_seconds: SAMPLE_INTERVAL.as_secs(),
            history,
            hottest,
            purges: self.recent_purges(),
        }
    }

    pub(super) async fn activity_here(&'static self) -> Activity {
        let describe = |(key, hits_per_second)| {
            let object = self.cache.inspect(&key)?;
            let entry = object.entries.first()?;
            let site = entry.meta.meta.site.clone();
            Some(HotObject {
                site,
                path: self.path_of(&entry.meta),
                size: entry.body.length(),
                hits_per_second,
            })
        };
        let disks = self.cache.disks;
        let hottest = disks
            .bulk(move || disks.in_demand(2 * HOTTEST).into_iter().filter_map(describe).collect())
            .await
            .unwrap_or_default();
        Activity {
            history: self.monitor.history.lock().clone().into(),
            hottest,
            ..Activity::default()
        }
    }

    fn recent_purges(&self) -> Vec<RecentPurge> {
        let now = self.clock.now();
        let settings = self.settings.load();
        let marks = self.invalidator.latest(PURGES).into_iter().map(|(mark, time)| {
            let path = |site: &str, target: &str| Some(settings.sites.path_of(site, target));
            let (kind, value, site) = match mark.selector {
                Selector::Url { site, target } => ("url", path(&site, &target), Some(site)),
                Selector::Prefix { site, prefix } => ("prefix", path(&site, &prefix), Some(site)),
                Selector::Tag { site, tag } => ("tag", Some(tag), Some(site)),
                Selector::All => ("all", None, None),
            };
            let soft = mark.strength == Strength::Soft;
            let age_seconds = now.since(time).as_secs();
            RecentPurge { kind: kind.into(), site, value, soft, age_seconds }
        });
        marks.collect()
    }
}
