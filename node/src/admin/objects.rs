//! Listing and verifying what is on disk, a page at a time and in the order of the keys.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use shoal_api::{ObjectPage, StoredObject, Verified, VerifyRequest};
use shoal_policy::invalidation::response_tags;
use shoal_storage::{Entry, Key, Listing};

use super::{
    Admin,
    urls::{ResolvedUrl, site_named},
};
use crate::{
    message::error::HttpError,
    model::{Command, NodePage, ObjectFilter, Record},
    site::Settings,
};

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;
/// After this long a node answers with what it has, and says where to go on.
const TURN: Duration = Duration::from_secs(1);
/// The text in one node's page, which must fit a frame.
const MAX_TEXT: usize = 1 << 20;

impl Admin {
    pub(super) async fn list(
        &'static self,
        parameter: impl Fn(&str) -> Option<String>,
    ) -> Result<ObjectPage, HttpError> {
        let filter = filter_of(&self.settings.load(), parameter)?;
        let limit = filter.limit;
        let view = self.cluster.membership.view();
        let pages = self.run_on_all::<NodePage>(&view, &Command::List(filter)).await;
        Ok(merge(
            pages.into_iter().map(|(member, page)| (member.profile.name, page.unwrap_or_default())),
            limit,
        ))
    }

    /// Blocks.
    pub(super) fn list_here(
        &self,
        filter: &ObjectFilter,
    ) -> Result<NodePage, shoal_storage::Error> {
        let is_wanted = |record: &Record| {
            filter.site.as_ref().is_none_or(|site| *site == record.meta.site)
                && record.meta.target.starts_with(&filter.prefix)
                && filter
                    .tag
                    .as_ref()
                    .is_none_or(|tag| response_tags(&record.headers).contains(tag))
                && !self.invalidator.is_dead(record)
        };
        let mut objects = Vec::new();
        let mut text = 0;
        let reached = self.walk(filter.after, |key, variants| {
            if variants.iter().any(|listing| is_wanted(&listing.meta))
                && let Some(object) = self.cache.disks.of(&key).store.inspect(&key)
                && let wanted @ [first, ..] = &object
                    .entries
                    .iter()
                    .filter(|entry| is_wanted(&entry.meta))
                    .collect::<Vec<_>>()[..]
            {
                let object = self.describe_object(first, wanted.len());
                text +=
                    object.path.len() + object.tags.iter().map(|tag| tag.len() + 3).sum::<usize>();
                objects.push((key, object));
            }
            Ok(objects.len() < filter.limit && text < MAX_TEXT)
        })?;
        Ok(NodePage { objects, reached })
    }

    pub(super) async fn verify(
        &'static self,
        request: VerifyRequest,
    ) -> Result<Verified, HttpError> {
        let command = Command::Verify(parse_cursor(request.after)?);
        self.run_on_member(&self.member_named(&request.node)?, &command).await
    }

    /// Blocks.
    pub(super) fn verify_here(&self, after: Option<Key>) -> Result<Verified, shoal_storage::Error> {
        let mut verified = Verified::default();
        let reached = self.walk(after, |key, _| {
            let (bytes, dropped) = self.cache.disks.of(&key).store.verify(&key)?;
            verified.objects += 1;
            verified.bytes += bytes.0;
            verified.dropped += dropped as u64;
            Ok(true)
        })?;
        Ok(Verified { next: reached.map(cursor_at), ..verified })
    }

    fn describe_object(&self, entry: &Entry<Record>, variants: usize) -> StoredObject {
        let record = &entry.meta;
        let lifetime = record.lifetime(self.settings).as_secs().cast_signed();
        let age = record.age(self.clock.now()).as_secs().cast_signed();
        StoredObject {
            site: record.meta.site.clone(),
            path: self.path_of(record),
            status: record.status.as_u16(),
            size: entry.body.length(),
            whole: entry.body.is_whole(),
            ttl_seconds: lifetime - age,
            tags: response_tags(&record.headers),
            variants,
            holders: Vec::new(),
        }
    }

    /// The path by which clients ask for an entry.
    pub(super) fn path_of(&self, record: &Record) -> String {
        self.settings.load().sites.path_of(&record.meta.site, &record.meta.target)
    }

    /// Visits objects for one turn, or until `visit` says false. Returns where it stopped. Blocks.
    fn walk(
        &self,
        mut after: Option<Key>,
        mut visit: impl FnMut(Key, &[Listing<Record>]) -> Result<bool, shoal_storage::Error>,
    ) -> Result<Option<Key>, shoal_storage::Error> {
        let began = Instant::now();
        loop {
            let page = self.cache.disks.list(after.as_ref(), 256)?;
            if page.is_empty() {
                return Ok(None);
            }
            for variants in page.chunk_by(|a, b| a.key == b.key) {
                let key = variants[0].key;
                after = Some(key);
                if !visit(key, variants)? || began.elapsed() > TURN {
                    return Ok(after);
                }
            }
        }
    }
}

fn filter_of(
    settings: &Settings,
    parameter: impl Fn(&str) -> Option<String>,
) -> Result<ObjectFilter, HttpError> {
    let mut site = parameter("site");
    if let Some(name) = &site {
        site_named(settings, name)?;
    }
    let mut prefix = String::new();
    if let Some(url) = parameter("prefix") {
        let resolved = ResolvedUrl::resolve(settings, &url, site.as_deref())?;
        site = Some(resolved.site.name.clone());
        prefix = resolved.target;
    }
    let limit = parameter("limit").map_or(Ok(DEFAULT_LIMIT), |limit| limit.parse());
    let limit =
        limit.map_err(|_| HttpError::bad_request("`limit` must be a number"))?.clamp(1, MAX_LIMIT);
    Ok(ObjectFilter {
        site,
        prefix,
        tag: parameter("tag"),
        after: parse_cursor(parameter("after"))?,
        limit,
    })
}

/// One page from those of all the nodes, each with its node's name.
fn merge(pages: impl Iterator<Item = (String, NodePage)>, limit: usize) -> ObjectPage {
    let mut merged = BTreeMap::new();
    let mut horizon = None;
    for (name, page) in pages {
        horizon = horizon.into_iter().chain(page.reached).min();
        for (key, object) in page.objects {
            merged.entry(key).or_insert(object).holders.push(name.clone());
        }
    }
    // Beyond the horizon some node has not looked yet.
    let complete = merged.into_iter().take_while(|(key, _)| horizon.is_none_or(|end| *key <= end));
    let mut objects: Vec<_> = complete.collect();
    if objects.len() > limit {
        objects.truncate(limit);
        horizon = objects.last().map(|(key, _)| *key);
    }
    ObjectPage {
        objects: objects.into_iter().map(|(_, object)| object).collect(),
        next: horizon.map(cursor_at),
    }
}

fn parse_cursor(text: Option<String>) -> Result<Option<Key>, HttpError> {
    let hash = text.map(blake3::Hash::from_hex).transpose();
    let hash =
        hash.map_err(|_| HttpError::bad_request("`after` must be the `next` of an earlier page"))?;
    Ok(hash.map(|hash| Key(hash.into())))
}

fn cursor_at(key: Key) -> String {
    blake3::Hash::from(key.0).to_hex().to_string()
}
