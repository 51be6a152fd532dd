//! The patterns by which rules choose their paths.

use wildmatch::WildMatch;

/// Wildcards cannot tell a commit from a branch, or from several segments of the same length.
const COMMIT: &str = "/{commit}/";

pub(super) enum PathPattern {
    Plain(WildMatch),
    AroundCommit { before: WildMatch, after: WildMatch },
}

impl PathPattern {
    pub(super) fn new(text: &str) -> Self {
        match text.split_once(COMMIT) {
            None => Self::Plain(WildMatch::new(text)),
            Some((before, after)) => {
                Self::AroundCommit { before: WildMatch::new(before), after: WildMatch::new(after) }
            }
        }
    }

    pub(super) fn matches(&self, path: &str) -> bool {
        match self {
            Self::Plain(pattern) => pattern.matches(path),
            Self::AroundCommit { before, after } => path.match_indices('/').any(|(slash, _)| {
                path[slash + 1..].split_once('/').is_some_and(|(segment, rest)| {
                    is_commit(segment) && before.matches(&path[..slash]) && after.matches(rest)
                })
            }),
        }
    }
}

fn is_commit(segment: &str) -> bool {
    segment.len() == 40 && segment.bytes().all(|byte| byte.is_ascii_hexdigit())
}
