//! Lists of hosts, as settings give them.

use anyhow::{Result, ensure};
use wildmatch::WildMatch;

/// A pattern with a port matches only that port. One without matches any.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Hosts(Vec<WildMatch>);

impl Hosts {
    pub(crate) fn new(patterns: &[String]) -> Result<Self> {
        for pattern in patterns {
            ensure!(
                !pattern.is_empty() && !pattern.contains(['/', ' ', '@']),
                "{pattern:?} is not a host such as example.org or *.example.org"
            );
        }
        Ok(Self(patterns.iter().map(|host| WildMatch::new(&host.to_ascii_lowercase())).collect()))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn contains(&self, authority: &str) -> bool {
        if self.0.is_empty() || authority.contains('@') {
            return false;
        }
        let authority = authority.to_ascii_lowercase();
        let host = match authority.rsplit_once(':') {
            Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
            _ => &authority,
        };
        let host = host.trim_end_matches('.');
        self.0.iter().any(|pattern| pattern.matches(host) || pattern.matches(&authority))
    }
}
