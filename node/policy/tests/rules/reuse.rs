//! Whether an entry may answer, stand in, or be copied.

use proptest::{option, prelude::*, sample::select, test_runner::RngSeed};
use shoal_policy::cache::{
    CacheRules, EntryState, Failure, OriginReply, Purpose, Reader, ReplyKind, RequestDirectives,
    Requester, StorageRules, Usable, Validity, admit, reuse,
};

use crate::{admission::reply, fields, now, secs};

const ANONYMOUS: Requester = Requester { authorized: false, has_cookies: false };
const WITH_COOKIES: Requester = Requester { authorized: false, has_cookies: true };

fn entry(
    code: u16,
    response: &str,
    requester: Requester,
    rules: &StorageRules,
    age: u64,
) -> Option<EntryState> {
    let headers = fields(response);
    let reply = OriginReply { requester, ..reply(code, &headers) };
    let ruling = admit(&reply, rules, now()).ok()?;
    Some(EntryState {
        ruling,
        kind: ReplyKind::of(reply.status, &headers),
        age: secs(age),
        validity: Validity::Live,
    })
}

#[test]
fn every_use_of_an_entry_follows_from_its_terms_and_its_validity() {
    use Usable::*;
    use Validity::*;
    let directives = RequestDirectives::default();
    let reader = Reader { has_cookies: false, directives: &directives, has_waited_for_it: false };
    let purposes =
        [Purpose::Answer(reader), Purpose::StandIn(reader, Failure::Error), Purpose::Copy];
    let response = "cache-control: max-age=60, stale-if-error=100";
    let yes = Some(Yes);
    let ask = Some(AfterRevalidation);
    for (code, age, validity, expected) in [
        (200, 10, Live, [yes, yes, yes]),
        (200, 100, Live, [ask, yes, yes]),
        (200, 200, Live, [ask, ask, yes]),
        (200, 10, ExpiredAt(secs(5)), [ask, yes, ask]),
        (200, 10, Doubtful, [ask, ask, ask]),
        (200, 10, Dead, [None, None, None]),
        (404, 10, Live, [yes, yes, yes]),
        (502, 10, Live, [yes, yes, None]),
    ] {
        let stored = entry(code, response, ANONYMOUS, &StorageRules::default(), age).unwrap();
        let state = EntryState { validity, ..stored };
        assert_eq!(
            purposes.map(|purpose| reuse(&state, purpose)),
            expected,
            "{code} {age} {validity:?}"
        );
    }
}

#[test]
fn what_may_differ_by_cookie_crosses_no_cookie_unchecked() {
    let cache = CacheRules { stale_while_revalidate: secs(60), ..CacheRules::default() };
    let rules = StorageRules { cache, ..StorageRules::default() };
    let directives = RequestDirectives::default();
    for (filler, control, requester, is_reused) in [
        (ANONYMOUS, "", ANONYMOUS, true),
        (ANONYMOUS, "", WITH_COOKIES, false),
        (WITH_COOKIES, "", ANONYMOUS, false),
        (WITH_COOKIES, "", WITH_COOKIES, false),
        (WITH_COOKIES, "max-age=0", WITH_COOKIES, false),
        (WITH_COOKIES, "public", WITH_COOKIES, true),
        (WITH_COOKIES, "max-age=5", WITH_COOKIES, true),
    ] {
        let response = format!("etag: \"1\" \n cache-control: {control}");
        let state = entry(200, &response, filler, &rules, 10).unwrap();
        let reader = Reader {
            has_cookies: requester.has_cookies,
            directives: &directives,
            has_waited_for_it: false,
        };
        let usable = reuse(&state, Purpose::Answer(reader));
        assert_eq!(
            usable == Some(Usable::WhileRevalidating),
            is_reused,
            "{filler:?} {control} {requester:?}"
        );
    }
}

#[test]
fn a_page_made_for_cookies_is_not_kept_on_the_strength_of_a_date() {
    assert!(
        entry(200, "last-modified: {-90000}", WITH_COOKIES, &StorageRules::default(), 0).is_none()
    );
}

fn span() -> impl Strategy<Value = std::time::Duration> + Clone {
    select(vec![0, 1, 60, 1 << 30]).prop_map(secs)
}

prop_compose! {
    fn any_rules()(
        lifetimes in [option::of(span()), option::of(span()), option::of(span())],
        spans in [span(), span(), span(), span()],
        switches in any::<[bool; 3]>(),
    ) -> StorageRules {
        let cache = CacheRules {
            ttl: lifetimes[0],
            default_ttl: lifetimes[1],
            negative_ttl: lifetimes[2],
            max_heuristic: spans[0],
            stale_while_revalidate: spans[1],
            stale_if_error: spans[2],
            stale_if_unreachable: spans[3],
            immutable: switches[0],
            ignore_no_store: switches[1],
            ..CacheRules::default()
        };
        StorageRules { cache, is_mirror: switches[2], ..StorageRules::default() }
    }
}

prop_compose! {
    fn any_directives()(
        spans in [option::of(span()), option::of(span()), option::of(span()), option::of(span())],
        switches in any::<[bool; 3]>(),
    ) -> RequestDirectives {
        RequestDirectives {
            max_age: spans[0],
            max_stale: spans[1],
            min_fresh: spans[2],
            stale_if_error: spans[3],
            no_cache: switches[0],
            no_store: switches[1],
            only_if_cached: switches[2],
        }
    }
}

/// Every way in which an entry might reach a client without the origin's word.
fn is_ever_reused(state: &EntryState, reader: Reader<'_>) -> bool {
    let purposes = [
        Purpose::Answer(reader),
        Purpose::StandIn(reader, Failure::Error),
        Purpose::StandIn(reader, Failure::Unreachable),
    ];
    purposes.into_iter().any(|purpose| {
        matches!(reuse(state, purpose), Some(Usable::Yes | Usable::WhileRevalidating))
    })
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 4000,
        rng_seed: RngSeed::Fixed(13),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_page_made_for_cookies_is_never_reused_without_validation(
        rules in any_rules(),
        directives in any_directives(),
        control in select(vec!["", "max-age=0", "no-cache", "no-cache, max-age=60", "must-revalidate", "immutable"]),
        validator in select(vec!["etag: \"1\"", "etag: \"1\" \n last-modified: {-90000}"]),
        age in 0..100u64,
        has_cookies: bool,
        has_waited_for_it: bool,
    ) {
        let response = format!("{validator} \n cache-control: {control}");
        let state = entry(200, &response, WITH_COOKIES, &rules, age).expect("it can be validated");
        let reader = Reader { has_cookies, directives: &directives, has_waited_for_it };
        prop_assert!(!is_ever_reused(&state, reader));
        prop_assert!(!state.may_collapse(has_cookies));
    }

    /// `ttl` and `immutable` are left out, since they are there to overrule the origin's lifetime.
    #[test]
    fn what_the_origin_or_a_doubt_says_must_be_validated_is_never_reused_without_it(
        rules in any_rules(),
        directives in any_directives(),
        (control, validity) in select(vec![
            ("no-cache", Validity::Live),
            ("no-cache, max-age=600, stale-if-error=600", Validity::Live),
            ("max-age=1, must-revalidate, stale-while-revalidate=600", Validity::Live),
            ("max-age=1, proxy-revalidate", Validity::Live),
            ("s-maxage=1", Validity::Live),
            ("max-age=600, must-revalidate", Validity::ExpiredAt(secs(1))),
            ("max-age=600, immutable, stale-if-error=600", Validity::Doubtful),
        ]),
        age in 1..100u64,
        has_cookies: bool,
    ) {
        let rules = StorageRules { cache: CacheRules { ttl: None, immutable: false, ..rules.cache }, ..rules };
        let response = format!("etag: \"1\" \n cache-control: {control}");
        let stored = entry(200, &response, ANONYMOUS, &rules, age).expect("it can be validated");
        let reader = Reader { has_cookies, directives: &directives, has_waited_for_it: false };
        let state = EntryState { validity, ..stored };
        prop_assert!(!is_ever_reused(&state, reader));
    }
}
