//! The site: a few pages, and the selectors that match them.

use rand::{Rng, RngExt};
use shoal_policy::invalidation::{Fingerprint, Selector, Subject};

const SITE: &str = "shop";
/// Each page's target and tag.
pub(crate) const PAGES: [(&str, &str); 4] =
    [("/books/1", "new"), ("/books/12", "old"), ("/films/1", "new"), ("/", "old")];

/// An index into [`PAGES`].
pub(crate) type Page = usize;
/// Counts the changes to one page. It is also the page's body and its validator.
pub(crate) type Version = u32;

pub(crate) fn with_subject<T>(page: Page, judge: impl FnOnce(&Subject<'_>) -> T) -> T {
    let (target, tag) = PAGES[page];
    judge(&Subject { site: SITE, target, tags: &[Fingerprint::of_tag(SITE, tag)] })
}

/// What a selector means, said without fingerprints.
pub(crate) fn selects(selector: &Selector, page: Page) -> bool {
    match selector {
        Selector::Url { target, .. } => PAGES[page].0 == target,
        Selector::Tag { tag, .. } => PAGES[page].1 == tag,
        Selector::Prefix { prefix, .. } => PAGES[page].0.starts_with(prefix),
        Selector::All => true,
    }
}

/// A write names URLs and tags only.
pub(crate) fn written_selector(rng: &mut impl Rng) -> Selector {
    let site = SITE.into();
    let (target, tag) = PAGES[rng.random_range(0..PAGES.len())];
    if rng.random_bool(0.7) {
        Selector::Url { site, target: target.into() }
    } else {
        Selector::Tag { site, tag: tag.into() }
    }
}

pub(crate) fn purged_selector(rng: &mut impl Rng) -> Selector {
    match rng.random_range(0..8) {
        0 => Selector::All,
        1 => Selector::Prefix { site: SITE.into(), prefix: "/books/1".into() },
        2 => Selector::Prefix { site: SITE.into(), prefix: "/f".into() },
        _ => written_selector(rng),
    }
}
