//! Listing and verifying what is on disk, a page at a time and in the order of the keys.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use serde::{Deserialize, Serialize};
use shoal_api::{ObjectPage, StoredObject, Verified, VerifyRequest};
use shoal_policy::invalidation::response_tags;
use shoal_storage::Key;

use super::{
    command::Command,
    locate::{ResolvedUrl, site_named},
    members::find,
    routes::bad_request,
};
use crate::{cache::Record, node::Node, refusal::HttpError};

const MAX_LIMIT: usize = 1000;
/// After this long a node answers with what it has, and says where to go on.
const TURN: Duration = Duration::from_secs(1);
/// The text in one node's page, which must fit a frame.
const MAX_TEXT: usize = 1 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Filter {
    site: Option<String>,
    prefix: String,
    tag: Option<String>,
    after: Option<Key>,
    limit: usize,
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct NodePage {
    objects: Vec<(Key, StoredObject)>,
    /// The last key that was looked at, unless that was the last of all.
    reached: Option<Key>,
}

pub(super) async fn list(
    node: &'static Node,
    parameter: impl Fn(&str) -> Option<String>,
) -> Result<ObjectPage, HttpError> {
    let (settings, site) = (node.settings.load_full(), parameter("site"));
    site.as_deref().map(|name| site_named(&settings, name)).transpose()?;
    let (site, prefix) = match parameter("prefix") {
        Some(prefix) => ResolvedUrl::resolve(&settings, &prefix, site.as_deref())
            .map(|it| (Some(it.site.name.clone()), it.target))?,
        None => (site, String::new()),
    };
    let limit = parameter("limit").map_or(Ok(100), |limit| limit.parse::<usize>());
    let limit = limit.map_err(|_| bad_request("`limit` must be a number"))?.clamp(1, MAX_LIMIT);
    let filter =
        Filter { site, prefix, tag: parameter("tag"), after: cursor(parameter("after"))?, limit };

    let (view, mut merged, mut horizon) = (node.membership.view(), BTreeMap::new(), None);
    for (member, page) in Command::List(filter).on_all::<NodePage>(node, &view).await {
        let page = page.unwrap_or_default();
        horizon = horizon.into_iter().chain(page.reached).min();
        for (key, object) in page.objects {
            merged.entry(key).or_insert(object).holders.push(member.profile.name.clone());
        }
    }
    // Beyond the horizon some node has not looked yet.
    let complete = merged.into_iter().take_while(|(key, _)| horizon.is_none_or(|end| *key <= end));
    let mut objects: Vec<_> = complete.collect();
    if objects.len() > limit {
        objects.truncate(limit);
        horizon = objects.last().map(|(key, _)| *key);
    }
    Ok(ObjectPage {
        objects: objects.into_iter().map(|(_, object)| object).collect(),
        next: horizon.map(cursor_at),
    })
}

/// Blocks.
pub(super) fn list_here(node: &Node, filter: &Filter) -> Result<NodePage, String> {
    let (settings, mut objects, mut text) = (node.settings.load(), Vec::new(), 0);
    let is_wanted = |record: &Record| {
        let facts = &record.facts;
        filter.site.as_ref().is_none_or(|site| *site == facts.site)
            && facts.target.starts_with(&filter.prefix)
            && filter.tag.as_ref().is_none_or(|tag| response_tags(&record.headers).contains(tag))
            && !node.invalidator.is_dead(node, record)
    };
    let reached = walk(node, filter.after, |key, records| {
        let object = records
            .iter()
            .any(|record| is_wanted(record))
            .then(|| node.store.inspect(&key))
            .flatten();
        let entries: Vec<_> =
            object.iter().flat_map(|it| &it.entries).filter(|it| is_wanted(&it.meta)).collect();
        if let Some(entry) = entries.first() {
            let (record, facts) = (&entry.meta, &entry.meta.facts);
            let [lifetime, age] = [node.lifetime_of(record), record.age(node.clock.now())];
            let (_, object) = objects.push_mut((
                key,
                StoredObject {
                    site: facts.site.clone(),
                    path: settings.sites.path_of(&facts.site, &facts.target),
                    status: record.status.as_u16(),
                    size: entry.body.length(),
                    whole: entry.body.is_whole(),
                    ttl_seconds: lifetime.as_secs().cast_signed() - age.as_secs().cast_signed(),
                    tags: response_tags(&record.headers),
                    variants: entries.len(),
                    holders: Vec::new(),
                },
            ));
            text += object.path.len() + object.tags.iter().map(|tag| tag.len() + 3).sum::<usize>();
        }
        Ok(objects.len() < filter.limit && text < MAX_TEXT)
    })?;
    Ok(NodePage { objects, reached })
}

pub(super) async fn verify(
    node: &'static Node,
    request: VerifyRequest,
) -> Result<Verified, HttpError> {
    Command::Verify(cursor(request.after)?).on_member(node, &find(node, &request.node)?).await
}

/// Blocks.
pub(super) fn verify_here(node: &Node, after: Option<Key>) -> Result<Verified, String> {
    let mut verified = Verified::default();
    let reached = walk(node, after, |key, _| {
        let (bytes, dropped) = node.store.verify(&key)?;
        verified.objects += 1;
        verified.bytes += bytes.0;
        verified.dropped += dropped as u64;
        Ok(true)
    })?;
    Ok(Verified { next: reached.map(cursor_at), ..verified })
}

/// Visits objects for one turn, or until `visit` says false. Returns where it stopped. Blocks.
fn walk(
    node: &Node,
    mut after: Option<Key>,
    mut visit: impl FnMut(Key, &[&Record]) -> Result<bool, shoal_storage::Error>,
) -> Result<Option<Key>, String> {
    let (began, failed) = (Instant::now(), |error| format!("cannot read its disk: {error}"));
    loop {
        let page = node.store.list(after.as_ref(), 256).map_err(failed)?;
        if page.is_empty() {
            return Ok(None);
        }
        for variants in page.chunk_by(|a, b| a.key == b.key) {
            let records: Vec<_> = variants.iter().map(|listing| &listing.meta).collect();
            if !visit(*after.insert(variants[0].key), &records).map_err(failed)?
                || began.elapsed() > TURN
            {
                return Ok(after);
            }
        }
    }
}

fn cursor(text: Option<String>) -> Result<Option<Key>, HttpError> {
    let key = text.map(blake3::Hash::from_hex).transpose();
    Ok(key
        .map_err(|_| bad_request("`after` must be the `next` of an earlier page"))?
        .map(|key| Key(key.into())))
}

fn cursor_at(key: Key) -> String {
    blake3::Hash::from(key.0).to_hex().to_string()
}
