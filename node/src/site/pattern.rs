//! The patterns by which rules choose their paths.

use wildmatch::WildMatch;

/// No token is longer, which bounds the work that a long path can cause.
const MAX_TOKEN: usize = 128;

/// Says whether some text is of its kind.
type TokenTest = fn(&str) -> bool;

/// Wildcards cannot tell a commit or a version from a branch, or from several segments.
const TOKENS: [(&str, TokenTest); 3] =
    [("/{commit}", is_commit), ("/{hash}", is_hash), ("/{version}", is_version)];

pub(super) enum PathPattern {
    Plain(WildMatch),
    AroundToken { before: WildMatch, is_token: TokenTest, after: WildMatch },
}

impl PathPattern {
    pub(super) fn new(text: &str) -> Self {
        let around_token = TOKENS.iter().find_map(|&(name, is_token)| {
            let (before, after) = text.split_once(name)?;
            Some(Self::AroundToken {
                before: WildMatch::new(before),
                is_token,
                after: WildMatch::new(after),
            })
        });
        around_token.unwrap_or_else(|| Self::Plain(WildMatch::new(text)))
    }

    pub(super) fn matches(&self, path: &str) -> bool {
        let (before, is_token, after) = match self {
            Self::Plain(pattern) => return pattern.matches(path),
            Self::AroundToken { before, is_token, after } => (before, is_token, after),
        };
        path.match_indices('/').any(|(slash, _)| {
            let rest = &path[slash + 1..];
            let is_inside = |byte: &u8| byte.is_ascii() && *byte != b'/';
            let longest = rest.bytes().take(MAX_TOKEN).take_while(is_inside).count();
            let is_end = |&end: &usize| !rest[end..].starts_with(char::is_alphanumeric);
            let mut ends = (1..=longest).filter(is_end);
            ends.any(|end| is_token(&rest[..end]) && after.matches(&rest[end..]))
                && before.matches(&path[..slash])
        })
    }
}

fn is_hash(text: &str) -> bool {
    text.len() >= 32 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn is_commit(text: &str) -> bool {
    text.len() == 40 && is_hash(text)
}

/// A semantic version with Go's `v`, and perhaps a pre-release or `+incompatible`.
fn is_version(text: &str) -> bool {
    let Some(version) = text.strip_prefix('v') else { return false };
    let numbers = version.split(['-', '+']).next().unwrap_or_default().split('.');
    let is_number = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    numbers.clone().count() == 3 && numbers.into_iter().all(is_number)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_matches_only_its_kind() {
        let hex = "0a".repeat(20);
        for (pattern, path, matches) in [
            ("*/{commit}/*", format!("/m/{hex}/file"), true),
            ("*/{commit}/*", format!("/m/{hex}0/file"), false),
            ("*/repodata/{hash}-*", format!("/repodata/{hex}-primary.xml.gz"), true),
            ("*/repodata/{hash}-*", "/repodata/beef-primary.xml.gz".into(), false),
            ("*/@v/{version}.info", "/m/@v/v1.2.3.info".into(), true),
            ("*/@v/{version}.info", "/m/@v/v0.0.0-20240101000000-abcdef123456.info".into(), true),
            ("*/@v/{version}.info", "/m/@v/v2.0.0+incompatible.info".into(), true),
            ("*/@v/{version}.info", "/m/@v/v1.2.info".into(), false),
            ("*/@v/{version}.info", "/m/@v/v1.2.x.info".into(), false),
            ("*/@v/{version}.info", "/m/@v/v1.2.é.info".into(), false),
        ] {
            assert_eq!(PathPattern::new(pattern).matches(&path), matches, "{path}");
        }
    }
}
