//! The fields that tag a response, and invalidate tags (RFC 9875).

use shoal_policy::invalidation::{invalidated_tags, response_tags};

use crate::fields;

#[test]
fn each_tag_field_is_split_in_its_own_way() {
    for (text, expected) in [
        ("surrogate-key: a  b,c\td", &["a", "b,c", "d"][..]),
        ("cache-tag: a b, c,, \n cache-tag: D", &["a b", "c", "D"]),
        ("cache-groups: \"a, b\", \"c\";x=1", &["a, b", "c"]),
        ("cache-groups: \"a\" \n surrogate-key: b \n cache-tag: c", &["a", "b", "c"]),
        ("cache-group-invalidation: \"a\"", &[]),
    ] {
        assert_eq!(response_tags(&fields(text)), expected, "{text}");
    }
}

#[test]
fn a_malformed_list_of_groups_still_invalidates() {
    for value in ["\"a\", \"b\"", "a, b", "\"a\", b", "\"a\", \"b", "\"a\", \"b\","] {
        let response = fields(&format!("cache-group-invalidation: {value}"));
        assert_eq!(invalidated_tags(&response), ["a", "b"], "{value}");
    }
}
