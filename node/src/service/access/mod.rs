//! Who may use a site. Every request passes here once its site is known, and before the cache.
//!
//! Shoal's own logins end here, so the origin never sees one, and all who have one share an entry.

mod challenge;
mod last_reader;
mod passwords;

use std::time::Duration;

use challenge::Denial;
pub(super) use challenge::as_registry;
use http::{HeaderMap, StatusCode, header};
pub(super) use last_reader::LastReader;
use last_reader::ListedIn;
pub(super) use passwords::PasswordCheck;
pub(crate) use passwords::Passwords;
use tokio::time::{sleep, timeout};

use super::{Service, client::Client, context::RequestContext};
use crate::{
    base::{blocking::blocking, metrics::METRICS},
    message::{cache_status::Outcome, error::HttpError},
    model::CacheResponse,
    site::{Access, Login, LoginFile, Settings, Site},
};

const CHECK_TIMEOUT: Duration = Duration::from_secs(30);
/// A change is taken up at the second look that finds it.
const FILE_INTERVAL: Duration = Duration::from_millis(500);

pub(super) enum Verdict {
    Granted,
    Denied(Denial),
    /// Another look will tell, once this has been done.
    Unknown(PasswordCheck),
}

/// What a site's files say of a request's login.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    Anonymous,
    Unlisted,
    Reader,
    Writer,
}

impl Service {
    /// If access is granted, the request is left without any login of Shoal's.
    #[inline]
    pub(super) fn check_access(
        &self,
        settings: &Settings,
        client: &Client,
        context: &mut RequestContext,
    ) -> Verdict {
        let site = &context.request.site;
        if site.access.is_none() && !settings.sites.has_logins && !site.origin_urls.is_bucket {
            return Verdict::Granted;
        }
        match self.denial_of(settings, client, context) {
            Ok(None) => Verdict::Granted,
            Ok(Some(denial)) => Verdict::Denied(denial),
            Err(check) => Verdict::Unknown(check),
        }
    }

    /// The same with waiting. Returns the response to a request that may not go on.
    pub(super) async fn await_access(
        &'static self,
        settings: &Settings,
        client: &Client,
        context: &mut RequestContext,
        first: PasswordCheck,
    ) -> Option<CacheResponse> {
        let address = client.address(settings, &context.request.headers);
        let mut verdict = Verdict::Unknown(first);
        let checks = async {
            loop {
                match verdict {
                    Verdict::Granted => return None,
                    Verdict::Denied(denial) => return Some(deny(denial, context)),
                    Verdict::Unknown(check) => self.passwords.check(check, address).await,
                }
                verdict = self.check_access(settings, client, context);
            }
        };
        timeout(CHECK_TIMEOUT, checks).await.unwrap_or_else(|_| {
            let reason = "too many passwords are waiting to be checked";
            let error = HttpError::new(StatusCode::SERVICE_UNAVAILABLE, reason);
            Some(CacheResponse::error(error, Outcome::Rejected))
        })
    }

    /// Reads the files of logins again when they change. Never returns.
    pub(crate) async fn follow_login_files(&'static self) {
        loop {
            sleep(FILE_INTERVAL).await;
            let settings = self.settings.load_full();
            if settings.sites.has_logins {
                blocking(move || settings.sites.login_files().for_each(LoginFile::refresh)).await;
            }
        }
    }

    fn denial_of(
        &self,
        settings: &Settings,
        client: &Client,
        context: &mut RequestContext,
    ) -> Result<Option<Denial>, PasswordCheck> {
        let is_read = context.is_read();
        let request = &mut context.request;
        let headers = &mut request.headers;
        let access = request.site.access.as_ref();
        if access.is_some_and(|access| !access.admits(|| client.address(settings, headers))) {
            return Ok(Some(Denial::Address));
        } else if request.method == "PURGE" {
            // That takes the admin token, and goes no further.
            return Ok(None);
        }

        if let Some(access) = access.filter(|access| access.has_logins()) {
            let role = match is_read {
                true if access.readers.is_none() => Role::Reader,
                true => self.role_of_reader(&request.site, access, client, headers)?,
                false => self.role_in(access, headers, is_read)?,
            };
            if let Some(denial) = role.denial(is_read) {
                return Ok(Some(denial));
            }
            context.has_own_login = true;
        } else if !request.site.origin_urls.is_bucket
            && !self.is_for_another_site(settings, headers)?
        {
            return Ok(None);
        }
        // A bucket's clients sign with keys of their own, which are of no use to Shoal.
        headers.remove(header::AUTHORIZATION);
        Ok(None)
    }

    /// Spares most hits the decoding and the hashing of their login.
    fn role_of_reader(
        &self,
        site: &Site,
        access: &Access,
        client: &Client,
        request: &HeaderMap,
    ) -> Result<Role, PasswordCheck> {
        // Before the look-up, so that a change meanwhile makes the next request look again.
        let listed_in = ListedIn(site.generation, access.edition());
        let login = request.get(header::AUTHORIZATION);
        if login.is_some_and(|login| client.last_reader.is(login, listed_in)) {
            return Ok(Role::Reader);
        }
        let role = self.role_in(access, request, true)?;
        let is_only_login = !request.contains_key(header::PROXY_AUTHORIZATION);
        if let Some(login) = login.filter(|_| is_only_login && role.denial(true).is_none()) {
            client.last_reader.set(login, listed_in);
        }
        Ok(role)
    }

    /// A proxy's client may send its login in either field.
    fn role_in(
        &self,
        access: &Access,
        request: &HeaderMap,
        is_read: bool,
    ) -> Result<Role, PasswordCheck> {
        let mut role = Role::Anonymous;
        for name in [header::AUTHORIZATION, header::PROXY_AUTHORIZATION] {
            let Some(login) = request.get(name).map(Login::parse) else { continue };
            let is_in =
                |file: &Option<_>| file.as_ref().map_or(Ok(false), |it| self.lists(it, &login));
            let is_reader = is_in(&access.readers)?;
            if is_reader && is_read {
                return Ok(Role::Reader);
            } else if is_in(&access.writers)? {
                return Ok(Role::Writer);
            } else if role != Role::Reader {
                role = if is_reader { Role::Reader } else { Role::Unlisted };
            }
        }
        Ok(role)
    }

    /// Clients keep logins by host, and send them to every site there.
    fn is_for_another_site(
        &self,
        settings: &Settings,
        request: &HeaderMap,
    ) -> Result<bool, PasswordCheck> {
        let Some(login) = request.get(header::AUTHORIZATION).map(Login::parse) else {
            return Ok(false);
        };
        let mut verdicts = settings.sites.login_files().map(|file| self.lists(file, &login));
        verdicts.find(|verdict| !matches!(verdict, Ok(false))).unwrap_or(Ok(false))
    }

    fn lists(&self, file: &LoginFile, login: &Login) -> Result<bool, PasswordCheck> {
        let logins = file.logins();
        let Some(hash) = logins.hash_for(login) else { return Ok(logins.has_token_of(login)) };
        match self.passwords.verdict(hash, login.password()) {
            Some(true) => Ok(true),
            _ if logins.has_token_of(login) => Ok(true),
            Some(false) => Ok(false),
            None => Err(PasswordCheck { hash: hash.clone(), password: login.password().into() }),
        }
    }
}

pub(super) fn deny(denial: Denial, context: &RequestContext) -> CacheResponse {
    METRICS.denied.add(1);
    CacheResponse::own(denial.into_response(&context.request.site), Outcome::Rejected)
}

impl Role {
    fn denial(self, is_read: bool) -> Option<Denial> {
        match self {
            Self::Anonymous => Some(Denial::NoLogin),
            Self::Unlisted => Some(Denial::WrongLogin),
            Self::Reader => (!is_read).then_some(Denial::OnlyReader),
            Self::Writer => None,
        }
    }
}
