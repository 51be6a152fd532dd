//! What a site's rules say about one path.

use std::{borrow::Cow, num::NonZeroU32, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use http::HeaderName;
use shoal_api::Span;
use shoal_policy::cache::{CacheRules, RulesId, StorageRules};
use wildmatch::WildMatch;

use super::{digest::NamedDigest, pattern::PathPattern};
use crate::{
    base::config::{Config, Cookies, Query, Rule, SiteConfig},
    message::url::path_of,
};

/// A query travels to its owner in one frame.
const MAX_QUERY_SIZE: u64 = 1 << 20;
const STALE_AFTER: Duration = Duration::from_secs(3);

/// The settings for one path, with every rule that matches it applied.
#[derive(Clone, Debug)]
pub(crate) struct PathRules {
    pub(crate) storage: StorageRules,
    /// Of `storage`. Every hit compares it with that of its entry.
    pub(crate) storage_id: RulesId,
    pub(crate) stale_after: Duration,
    pub(crate) bypass: bool,
    pub(crate) cookies: Cookies,
    pub(crate) vary: Option<Arc<[HeaderName]>>,
    pub(crate) redirect: bool,
    pub(crate) tti: Duration,
    /// A rule has set `tti`, so `flash_tti` does not replace it.
    pub(crate) has_own_tti: bool,
    pub(crate) max_writes: Option<NonZeroU32>,
    pub(crate) cache_queries: bool,
    pub(crate) max_query_size: u64,
    pub(crate) rewrite_links: Option<Arc<[String]>>,
    pub(crate) verify_digest: bool,
    query: Query,
    drop_query: Option<Arc<[WildMatch]>>,
    place_by_segments: Option<usize>,
}

/// Every matching rule applies. Of two that set one key, the earlier wins.
pub(super) struct RuleSet {
    base: PathRules,
    rules: Vec<CompiledRule>,
}

struct CompiledRule {
    paths: Vec<PathPattern>,
    rule: Rule,
    vary: Option<Arc<[HeaderName]>>,
    rewrite_links: Option<Arc<[String]>>,
    drop_query: Option<Arc<[WildMatch]>>,
}

impl RuleSet {
    pub(super) fn new(config: &Config, site: &SiteConfig) -> Result<Self> {
        let cache = CacheRules {
            max_heuristic: config.cache.max_heuristic.0,
            stale_if_unreachable: config.cache.stale_if_unreachable.0,
            set_cookie: config.cache.set_cookie,
            ..CacheRules::default()
        };
        let storage = StorageRules { cache, is_mirror: site.preset.is_some(), has_digest: false };
        let base = PathRules {
            storage,
            storage_id: storage.id(),
            stale_after: STALE_AFTER,
            bypass: false,
            cookies: Cookies::Pass,
            vary: None,
            redirect: true,
            tti: config.tti.0,
            has_own_tti: false,
            max_writes: config.invalidation.max_writes,
            cache_queries: false,
            max_query_size: 64 << 10,
            rewrite_links: None,
            verify_digest: false,
            query: Query::Keep,
            drop_query: None,
            place_by_segments: None,
        };
        let compile = |(n, rule)| CompiledRule::new(rule).with_context(|| format!("rules.{n}"));
        Ok(Self { base, rules: site.rules.iter().enumerate().map(compile).collect::<Result<_>>()? })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    pub(super) fn for_target(&self, target: &str) -> PathRules {
        let mut resolved = self.base.clone();
        if !self.rules.is_empty() {
            // Decoded, so that no other spelling of a path escapes its rule.
            let mut path =
                percent_encoding::percent_decode_str(path_of(target)).decode_utf8_lossy();
            while path.contains("//") {
                path = path.replace("//", "/").into();
            }
            let applies = |rule: &&CompiledRule| {
                rule.paths.is_empty() || rule.paths.iter().any(|pattern| pattern.matches(&path))
            };
            self.rules.iter().rev().filter(applies).for_each(|rule| rule.apply(&mut resolved));
            resolved.storage.has_digest =
                resolved.verify_digest && NamedDigest::in_target(target).is_some();
            resolved.storage_id = resolved.storage.id();
        }
        resolved
    }
}

impl CompiledRule {
    fn new(rule: &Rule) -> Result<Self> {
        for path in rule.path.iter() {
            ensure!(path.starts_with(['/', '*']), "the path {path:?} must start with / or *");
        }
        ensure!(
            rule.max_query_size.is_none_or(|size| size.0 <= MAX_QUERY_SIZE),
            "max_query_size must be at most 1 MiB"
        );
        let field = |name: &String| name.parse().with_context(|| format!("vary has {name:?}"));
        let patterns = |list: &[String]| list.iter().map(|text| WildMatch::new(text)).collect();
        Ok(Self {
            paths: rule.path.iter().map(|text| PathPattern::new(text)).collect(),
            vary: rule.vary.as_ref().map(|names| names.iter().map(field).collect()).transpose()?,
            rewrite_links: rule.rewrite_links.as_deref().map(Arc::from),
            drop_query: rule.drop_query.as_deref().map(|list| Vec::into(patterns(list))),
            rule: rule.clone(),
        })
    }

    fn apply(&self, resolved: &mut PathRules) {
        fn set<T>(setting: &mut T, value: Option<impl Into<T>>) {
            if let Some(value) = value {
                *setting = value.into();
            }
        }
        fn set_list<T>(setting: &mut Option<Arc<[T]>>, list: &Option<Arc<[T]>>) {
            if let Some(list) = list {
                *setting = (!list.is_empty()).then(|| list.clone());
            }
        }
        let rule = &self.rule;
        let cache = &mut resolved.storage.cache;
        let time = |span: Option<Span>| span.map(|span| span.0);
        // Both decide the lifetime, so each overrides a later rule's other.
        if rule.immutable == Some(true) || rule.ttl.is_some() {
            cache.ttl = time(rule.ttl);
            cache.immutable = false;
        }
        set(&mut cache.immutable, rule.immutable);
        set(&mut cache.default_ttl, time(rule.default_ttl));
        set(&mut cache.negative_ttl, time(rule.negative_ttl));
        set(&mut cache.ignore_no_store, rule.ignore_no_store);
        set(&mut cache.stale_while_revalidate, time(rule.stale_while_revalidate));
        set(&mut cache.stale_if_error, time(rule.stale_if_error));
        set(&mut cache.set_cookie, rule.set_cookie);
        set(&mut resolved.stale_after, time(rule.stale_after));
        set(&mut resolved.bypass, rule.bypass);
        set(&mut resolved.query, rule.query);
        set(&mut resolved.cookies, rule.cookies);
        set(&mut resolved.place_by_segments, rule.place_by_segments.map(|n| usize::from(n.get())));
        set(&mut resolved.redirect, rule.redirect);
        set(&mut resolved.tti, time(rule.tti));
        resolved.has_own_tti |= rule.tti.is_some();
        set(&mut resolved.max_writes, rule.max_writes);
        set(&mut resolved.cache_queries, rule.cache_queries);
        set(&mut resolved.max_query_size, rule.max_query_size.map(|size| size.0));
        set(&mut resolved.verify_digest, rule.verify_digest);
        set_list(&mut resolved.vary, &self.vary);
        set_list(&mut resolved.rewrite_links, &self.rewrite_links);
        set_list(&mut resolved.drop_query, &self.drop_query);
    }
}

impl PathRules {
    /// The target under which a read is cached, and for which the origin is asked.
    pub(crate) fn canonical<'a>(&self, target: &'a str) -> Cow<'a, str> {
        if self.query == Query::Keep && self.drop_query.is_none() {
            return target.into();
        }
        let Some((path, query)) = target.split_once('?') else { return target.into() };
        fn name(field: &str) -> &str {
            field.split('=').next().unwrap_or(field)
        }
        let dropped = self.drop_query.as_deref().unwrap_or_default();
        let mut fields: Vec<_> = query.split('&').filter(|field| !field.is_empty()).collect();
        fields.retain(|field| !dropped.iter().any(|pattern| pattern.matches(name(field))));
        match self.query {
            Query::Keep => {}
            // Stable, because the order of one field's values may matter.
            Query::Sort => fields.sort_by_key(|field| name(field)),
            Query::Ignore => fields.clear(),
        }
        if fields.is_empty() { path.into() } else { format!("{path}?{}", fields.join("&")).into() }
    }

    /// The part of `target` that decides where it lives, if that is not all of it.
    pub(crate) fn placed_by<'a>(&self, target: &'a str) -> Option<&'a str> {
        let segments = self.place_by_segments?;
        let path = path_of(target);
        Some(path.match_indices('/').nth(segments).map_or(path, |(end, _)| &path[..end]))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rules(text: &str) -> RuleSet {
        RuleSet::new(&Config::default(), &toml::from_str::<SiteConfig>(text).unwrap()).unwrap()
    }

    #[test]
    fn the_earlier_of_two_rules_wins_key_by_key() {
        let rules = rules("rules = [{path='*.deb', immutable=true}, {ttl=5, bypass=true}]");
        let package = rules.for_target("/a.deb?x");
        let other = rules.for_target("/b");
        assert!(
            package.storage.cache.immutable
                && package.storage.cache.ttl.is_none()
                && package.bypass
        );
        assert_eq!(
            (other.storage.cache.immutable, other.storage.cache.ttl),
            (false, Some(Duration::from_secs(5)))
        );
    }

    #[test]
    fn no_spelling_of_a_path_escapes_its_rule() {
        let rules = rules("rules = [{path='/admin/*', bypass=true}]");
        assert!(
            ["/admin/x", "/%61dmin/x", "//admin//x"].iter().all(|p| rules.for_target(p).bypass)
        );
    }

    #[test]
    fn a_query_is_sorted_and_thinned() {
        let resolved = rules("rules = [{query='sort', drop_query='utm_*'}]").for_target("/");
        assert_eq!(resolved.canonical("/p?b=2&utm_x=1&a=9&b=1"), "/p?a=9&b=2&b=1");
        assert_eq!(resolved.canonical("/p?utm_x=1"), "/p");
    }

    #[test]
    fn placement_takes_the_leading_segments() {
        let resolved = rules("rules = [{place_by_segments=2}]").for_target("/");
        assert_eq!(resolved.placed_by("/video/7/part3.ts?a/b"), Some("/video/7"));
        assert_eq!(resolved.placed_by("/video"), Some("/video"));
    }
}
