//! What a write invalidates, and how its writer comes to read it (RFC 9111 §4.4, RFC 9875 §3).

use std::time::Duration;

use http::{HeaderMap, HeaderValue, Method, header};
use shoal_policy::{
    Stamp,
    invalidation::{Delay, Mark, OwnWrites, Selector, Strength, invalidated_tags},
};

use super::Invalidator;
use crate::{
    base::{config::ReadYourWrites, metrics::METRICS},
    message::url::{below, path_of, resolve, split_url},
    model::CacheMeta,
    site::{PathRules, Settings, Site},
};

/// How long after its TTI a cookie still speaks for a mark, which may be slow to arrive.
pub(crate) const DELIVERY_TIME: Duration = Duration::from_secs(10);

/// How long the response that ends an entry waits for the peers to end their copies.
const WITHDRAWAL_TIMEOUT: Duration = Duration::from_secs(1);

/// An unsafe request that has been to the origin.
pub(crate) struct Write<'a> {
    pub(crate) site: &'a Site,
    pub(crate) rules: &'a PathRules,
    pub(crate) method: &'a Method,
    pub(crate) host: &'a str,
    pub(crate) target: &'a str,
    /// It succeeded, or may have.
    pub(crate) took_effect: bool,
    pub(crate) response: &'a HeaderMap,
    /// `flash_tti` applies to it.
    pub(crate) is_in_flash_crowd: bool,
}

impl Write<'_> {
    fn selectors(&self) -> Vec<Selector> {
        let site = self.site;
        let name = || site.name.clone();
        let mut tags = invalidated_tags(self.response);
        let mut targets = Vec::new();
        if self.took_effect {
            tags.extend(site.conflicts.write_tags(self.method, self.target));
            targets.push(self.target.to_owned());
            // A query often says how to write, and not what: an upload's id, or a signature.
            targets.push(path_of(self.target).to_owned());
            let named = [header::LOCATION, header::CONTENT_LOCATION];
            targets.extend(
                named.iter().filter_map(|name| self.target_named(self.response.get(name)?)),
            );
        }
        let urls = targets.iter().map(|target| Selector::Url {
            site: name(),
            target: site.rules_for(target).canonical(target).into_owned(),
        });
        let mut selectors: Vec<_> =
            urls.chain(tags.into_iter().map(|tag| Selector::Tag { site: name(), tag })).collect();
        selectors.dedup();
        selectors
    }

    /// A write cannot invalidate the URLs of another site.
    fn target_named(&self, reference: &HeaderValue) -> Option<String> {
        let origin_urls = &self.site.origin_urls;
        let url = resolve(&origin_urls.uri(self.target)?, reference.to_str().ok()?)?.to_string();
        let (_, host, path) = split_url(&url)?;
        let as_client_sees_it =
            || below(self.site.mount(), path).filter(|_| host.eq_ignore_ascii_case(self.host));
        origin_urls.target_of(host, path).or_else(as_client_sees_it).map(Into::into)
    }
}

impl Invalidator {
    /// Records a write durably. In `client` mode, returns the cookie for its writer.
    pub(crate) async fn after_write(
        &'static self,
        write: Write<'_>,
        mut own_writes: OwnWrites,
    ) -> Option<HeaderValue> {
        let selectors = write.selectors();
        let settings = self.settings.load_full();
        if selectors.is_empty() {
            return None;
        }
        let by_cookie = settings.config.invalidation.read_your_writes == ReadYourWrites::Client;
        let in_crowd = write.is_in_flash_crowd && !write.rules.has_own_tti;
        let flash_tti = settings.config.flash_tti.filter(|_| in_crowd);
        let tti = flash_tti.map_or(write.rules.tti, |tti| tti.0);
        let now = self.clock.now();
        for selector in &selectors {
            own_writes.add(selector.fingerprint(), tti + DELIVERY_TIME, now);
        }
        let marks =
            selectors.into_iter().map(|selector| Mark { selector, strength: Strength::Hard });
        let delay = Delay { tti, max_writes: write.rules.max_writes, applies_here: !by_cookie };
        self.delay(marks.collect(), delay, now).await;

        let key = settings.cookie_keys.first().filter(|_| by_cookie)?;
        own_writes.set_cookie(self.own_head().0, key, now).try_into().ok()
    }

    /// Starts the marks' wait. Returns the nodes where they are durable: no peer, unless the TTI is 0.
    pub(crate) async fn delay(
        &'static self,
        marks: Vec<Mark>,
        delay: Delay,
        now: Stamp,
    ) -> Vec<shoal_membership::NodeId> {
        if delay.tti.is_zero() {
            return self.publish(marks).await;
        }
        METRICS.invalidations.add(1);
        for mark in marks {
            self.ledger.lock().write(mark, delay, now);
        }
        self.has_work.notify_one();
        self.save().await.then_some(self.cluster.id).into_iter().collect()
    }

    /// Ends, on every node, the entries for a URL that were requested before `time`.
    pub(crate) async fn withdraw(&'static self, meta: &CacheMeta, time: Stamp) {
        let selector = Selector::Url { site: meta.site.clone(), target: meta.target.clone() };
        let mark = Mark { selector, strength: Strength::Hard };
        self.ledger.lock().publish(mark, time - Duration::from_micros(1));
        let _ = tokio::time::timeout(WITHDRAWAL_TIMEOUT, self.lifecycle.tasks.spawn(self.flush()))
            .await;
    }

    /// The writes that a client's cookie tells of, with their times on this node's clock.
    pub(crate) fn read_cookie(&self, settings: &Settings, value: &[u8], now: Stamp) -> OwnWrites {
        let translate = |log, time| Some(self.translate(log, time)?.max(self.clock.steady_since));
        OwnWrites::decode(value, &settings.cookie_keys, translate, now)
    }
}
