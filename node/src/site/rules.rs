//! What a site's rules say about one path.

use std::{borrow::Cow, num::NonZeroU32, sync::Arc, time::Duration};

use anyhow::{Context, Result, ensure};
use http::{HeaderMap, HeaderName, HeaderValue, header};
use shoal_api::Span;
use shoal_policy::cache::{CacheRules, RulesId, StorageRules, choose_form};
use wildmatch::WildMatch;

use super::{digest::NamedDigest, pattern::PathPattern};
use crate::{
    base::config::{Config, Cookies, Query, Rule, SiteConfig},
    message::url::{path_of, plain_path, with_lowercase_escapes},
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
    pub(crate) accept_forms: Option<Arc<[HeaderValue]>>,
    pub(crate) try_anonymous: bool,
    pub(crate) redirect: bool,
    pub(crate) tti: Duration,
    /// A rule has set `tti`, so `flash_tti` does not replace it.
    pub(crate) has_own_tti: bool,
    pub(crate) max_writes: Option<NonZeroU32>,
    pub(crate) cache_queries: bool,
    pub(crate) max_query_size: u64,
    pub(crate) post_is_read: bool,
    pub(crate) edits: Edits,
    compress: Option<bool>,
    verify_digest: bool,
    lowercase_escapes: bool,
    query: Query,
    drop_query: Option<Arc<[WildMatch]>>,
    place_by_segments: Option<usize>,
}

/// What is changed in the text of an index.
#[derive(Clone, Debug, Default)]
pub(crate) struct Edits {
    pub(crate) rewrite_links: Option<Arc<[String]>>,
    pub(crate) blank_keys: Option<Arc<[String]>>,
    pub(crate) set_auth_required: bool,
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
    accept_forms: Option<Arc<[HeaderValue]>>,
    rewrite_links: Option<Arc<[String]>>,
    blank_keys: Option<Arc<[String]>>,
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
        let storage =
            StorageRules { cache, is_mirror: site.preset.is_some(), ..StorageRules::default() };
        let base = PathRules {
            storage,
            storage_id: storage.id(),
            stale_after: STALE_AFTER,
            bypass: false,
            cookies: Cookies::Pass,
            vary: None,
            accept_forms: None,
            try_anonymous: false,
            redirect: true,
            tti: config.tti.0,
            has_own_tti: false,
            max_writes: config.invalidation.max_writes,
            cache_queries: false,
            max_query_size: 64 << 10,
            post_is_read: false,
            edits: Edits::default(),
            compress: None,
            verify_digest: false,
            lowercase_escapes: false,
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
            // So that no other spelling of a path escapes its rule.
            let path = plain_path(target);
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
        let form =
            |text: &String| text.parse().with_context(|| format!("accept_forms has {text:?}"));
        let forms = rule.accept_forms.as_ref().map(|forms| forms.iter().map(form).collect());
        let patterns = |list: &[String]| list.iter().map(|text| WildMatch::new(text)).collect();
        Ok(Self {
            paths: rule.path.iter().map(|text| PathPattern::new(text)).collect(),
            vary: rule.vary.as_ref().map(|names| names.iter().map(field).collect()).transpose()?,
            rewrite_links: rule.rewrite_links.as_deref().map(Arc::from),
            accept_forms: forms.transpose()?,
            blank_keys: rule.blank_keys.as_deref().map(Arc::from),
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
        set(&mut resolved.lowercase_escapes, rule.lowercase_escapes);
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
        set(&mut resolved.storage.ignore_private, rule.ignore_private);
        set(&mut resolved.try_anonymous, rule.try_anonymous);
        set(&mut resolved.post_is_read, rule.post_is_read);
        set(&mut resolved.edits.set_auth_required, rule.set_auth_required);
        set(&mut resolved.compress, rule.compress);
        set_list(&mut resolved.vary, &self.vary);
        set_list(&mut resolved.accept_forms, &self.accept_forms);
        set_list(&mut resolved.edits.rewrite_links, &self.rewrite_links);
        set_list(&mut resolved.edits.blank_keys, &self.blank_keys);
        set_list(&mut resolved.drop_query, &self.drop_query);
    }
}

impl Edits {
    pub(crate) fn is_empty(&self) -> bool {
        self.rewrite_links.is_none() && self.blank_keys.is_none() && !self.set_auth_required
    }
}

impl PathRules {
    pub(crate) fn compresses(&self) -> bool {
        self.compress.unwrap_or(!self.edits.is_empty()) && !self.wants_exact_bytes()
    }

    /// The `Accept-Encoding` with which the origin is asked, if it is not the client's. All clients
    /// then share one entry.
    pub(crate) fn codings_to_fetch(&self) -> Option<&'static str> {
        if self.compresses() {
            return Some("gzip, zstd");
        }
        (self.wants_exact_bytes() || !self.edits.is_empty()).then_some("identity")
    }

    /// Puts the rules' `Accept` and `Accept-Encoding` in place of a client's.
    pub(crate) fn negotiate(&self, request: &mut HeaderMap) {
        if let Some(codings) = self.codings_to_fetch() {
            request.insert(header::ACCEPT_ENCODING, HeaderValue::from_static(codings));
        }
        if let Some(form) = self.accept_forms.as_ref().and_then(|forms| choose_form(request, forms))
        {
            request.insert(header::ACCEPT, form.clone());
        }
    }

    /// A package, or a body that is checked against a digest.
    fn wants_exact_bytes(&self) -> bool {
        self.verify_digest || (self.storage.is_mirror && self.storage.cache.immutable)
    }

    /// The target under which a read is cached, and for which the origin is asked.
    pub(crate) fn canonical<'a>(&self, target: &'a str) -> Cow<'a, str> {
        let target = self.with_canonical_query(target);
        if self.lowercase_escapes { with_lowercase_escapes(&target).into() } else { target }
    }

    fn with_canonical_query<'a>(&self, target: &'a str) -> Cow<'a, str> {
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
            ["/admin/x", "/%61dmin/x", "//admin//x", "/%2e/admin/x"]
                .iter()
                .all(|p| rules.for_target(p).bypass)
        );
    }

    #[test]
    fn a_query_is_sorted_and_thinned() {
        let resolved = rules("rules = [{query='sort', drop_query='utm_*'}]").for_target("/");
        assert_eq!(resolved.canonical("/p?b=2&utm_x=1&a=9&b=1"), "/p?a=9&b=2&b=1");
        assert_eq!(resolved.canonical("/p?utm_x=1"), "/p");
    }

    #[test]
    fn only_the_escapes_in_the_path_change_their_case() {
        let resolved = rules("rules = [{lowercase_escapes=true}]").for_target("/");
        assert_eq!(resolved.canonical("/@A%2FB%C3%A9%GG%?Q=%2F"), "/@A%2fB%c3%a9%GG%?Q=%2F");
    }

    #[test]
    fn placement_takes_the_leading_segments() {
        let resolved = rules("rules = [{place_by_segments=2}]").for_target("/");
        assert_eq!(resolved.placed_by("/video/7/part3.ts?a/b"), Some("/video/7"));
        assert_eq!(resolved.placed_by("/video"), Some("/video"));
    }
}
