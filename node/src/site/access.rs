//! Who may use a site.

use std::net::IpAddr;

use anyhow::{Context, Result};

use super::logins::LoginFile;
use crate::base::config::{Network, SiteConfig};

pub(crate) struct Access {
    allowed: Option<Vec<Network>>,
    denied: Vec<Network>,
    pub(crate) readers: Option<LoginFile>,
    pub(crate) writers: Option<LoginFile>,
}

/// Changes whenever one of a site's files of logins does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Edition(u64);

impl Access {
    /// `None` if anybody may. Blocks.
    pub(super) fn of(site: &SiteConfig) -> Result<Option<Self>> {
        let open = |path: &Option<_>| Option::as_deref(path).map(LoginFile::open).transpose();
        let access = Self {
            allowed: site.allow_from.as_deref().map(Vec::from),
            denied: site.deny_from.as_deref().unwrap_or_default().into(),
            readers: open(&site.readers_file).context("readers_file")?,
            writers: open(&site.writers_file).context("writers_file")?,
        };
        let is_open = access.allowed.is_none() && access.denied.is_empty() && !access.has_logins();
        Ok((!is_open).then_some(access))
    }

    /// `address` is asked only if there is a list.
    pub(crate) fn admits(&self, address: impl FnOnce() -> IpAddr) -> bool {
        if self.allowed.is_none() && self.denied.is_empty() {
            return true;
        }
        let address = address().to_canonical();
        self.allowed.as_ref().is_none_or(|allowed| Network::any_contains(allowed, address))
            && !Network::any_contains(&self.denied, address)
    }

    pub(crate) fn edition(&self) -> Edition {
        Edition(self.login_files().map(LoginFile::changes).sum())
    }

    pub(crate) fn has_logins(&self) -> bool {
        self.login_files().next().is_some()
    }

    pub(crate) fn login_files(&self) -> impl Iterator<Item = &LoginFile> {
        self.readers.iter().chain(&self.writers)
    }
}
