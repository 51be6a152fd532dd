//! A file of logins, as `readers_file` and `writers_file` name one, and the login in a request.

use std::{
    collections::{BTreeMap, HashSet},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{
            AtomicU64,
            Ordering::{Acquire, Release},
        },
    },
};

use anyhow::{Context, Result, bail, ensure};
use arc_swap::{ArcSwap, Guard};
use base64::{Engine, prelude::BASE64_STANDARD};
use http::HeaderValue;
use parking_lot::Mutex;
use tracing::{error, info};

const MAX_FILE: u64 = 16 << 20;
/// The most that `htpasswd -C` takes. One check then lasts about ten seconds.
const MAX_COST: u32 = 17;

pub(crate) struct LoginFile {
    path: PathBuf,
    logins: ArcSwap<Logins>,
    /// Counts each change, after it has taken effect.
    changes: AtomicU64,
    sightings: Mutex<Sightings>,
}

struct Sightings {
    read: Option<FileStamp>,
    last: Option<FileStamp>,
}

/// Changes whenever a file is written or replaced.
#[derive(Clone, Copy, PartialEq, Eq)]
struct FileStamp {
    inode: u64,
    size: u64,
    changed: (i64, i64),
}

#[derive(Default)]
pub(crate) struct Logins {
    /// As hashes, so that the time of a look-up tells nothing about a token.
    tokens: HashSet<blake3::Hash>,
    users: BTreeMap<Box<[u8]>, Arc<PasswordHash>>,
}

pub(crate) struct PasswordHash {
    pub(crate) bcrypt: String,
    /// Made from that, to tell this user's passwords from another's.
    pub(crate) id: [u8; 32],
}

/// What a request says of its client.
pub(crate) struct Login {
    /// `user:password`, or a token.
    text: Vec<u8>,
    colon: Option<usize>,
}

impl LoginFile {
    /// Blocks.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let stamp = FileStamp::of(path);
        Ok(Self {
            path: path.to_owned(),
            logins: ArcSwap::from_pointee(Logins::read(path)?),
            changes: AtomicU64::new(0),
            sightings: Mutex::new(Sightings { read: stamp, last: stamp }),
        })
    }

    pub(crate) fn logins(&self) -> Guard<Arc<Logins>> {
        self.logins.load()
    }

    pub(super) fn changes(&self) -> u64 {
        self.changes.load(Acquire)
    }

    /// Reads the file again if it has changed, and has then stayed as it is since the last call: an
    /// editor may still be writing it. Blocks.
    pub(crate) fn refresh(&self) {
        let stamp = FileStamp::of(&self.path);
        let mut sightings = self.sightings.lock();
        let is_steady = std::mem::replace(&mut sightings.last, stamp) == stamp;
        if !is_steady || std::mem::replace(&mut sightings.read, stamp) == stamp {
            return;
        }
        match Logins::read(&self.path) {
            Ok(logins) => {
                self.logins.store(logins.into());
                self.changes.fetch_add(1, Release);
                info!(file = ?self.path, "read a changed file of logins");
            }
            Err(error) => error!(error = format!("{error:#}"), "keeping the old logins"),
        }
    }
}

impl FileStamp {
    fn of(path: &Path) -> Option<Self> {
        let file = path.metadata().ok()?;
        Some(Self {
            inode: file.ino(),
            size: file.size(),
            changed: (file.ctime(), file.ctime_nsec()),
        })
    }
}

impl Logins {
    /// A client that knows only `Basic` may send a token as its password, or as its name alone.
    pub(crate) fn has_token_of(&self, login: &Login) -> bool {
        let token = if login.password().is_empty() { login.user() } else { Some(login.password()) };
        !self.tokens.is_empty() && token.is_some_and(|it| self.tokens.contains(&blake3::hash(it)))
    }

    pub(crate) fn hash_for(&self, login: &Login) -> Option<&Arc<PasswordHash>> {
        self.users.get(login.user()?)
    }

    fn read(path: &Path) -> Result<Self> {
        let shown = path.display();
        let text = shoal_api::text::read(path, MAX_FILE)
            .with_context(|| format!("cannot read the logins in {shown}"))?;
        let mut logins = Self::default();
        for (line, number) in text.lines().zip(1..) {
            logins.add(line).with_context(|| format!("{shown}, line {number}"))?;
        }
        Ok(logins)
    }

    /// No error quotes the line, which may hold a secret.
    fn add(&mut self, line: &str) -> Result<()> {
        let line = line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        if line.is_empty() || line.starts_with('#') {
            return Ok(());
        }
        if let Some((scheme, token)) = line.split_once(char::is_whitespace)
            && scheme.eq_ignore_ascii_case("bearer")
        {
            let token = token.trim_start().as_bytes();
            ensure!(token.iter().all(u8::is_ascii_graphic), "a token is one word of ASCII");
            self.tokens.insert(blake3::hash(token));
            return Ok(());
        }
        // A third field is a comment.
        let mut fields = line.split(':').map(str::trim);
        let (Some(user), Some(hash)) = (fields.next().filter(|it| !it.is_empty()), fields.next())
        else {
            bail!("it is neither `Bearer TOKEN` nor `USER:HASH`");
        };
        let Ok(parts) = hash.parse::<bcrypt::HashParts>() else {
            bail!("the password is not hashed with bcrypt; `htpasswd -B` does that");
        };
        ensure!(
            (4..=MAX_COST).contains(&parts.get_cost()),
            "bcrypt's cost must be 4 to {MAX_COST}"
        );
        let hash =
            PasswordHash { bcrypt: hash.to_owned(), id: blake3::hash(hash.as_bytes()).into() };
        let earlier = self.users.insert(user.as_bytes().into(), hash.into());
        ensure!(earlier.is_none(), "an earlier line has the same user");
        Ok(())
    }
}

impl Login {
    /// A value with no known scheme is a token, as cargo sends one.
    pub(crate) fn parse(field: &HeaderValue) -> Self {
        let field = field.as_bytes().trim_ascii();
        let after = |scheme: &[u8]| {
            let (start, rest) = field.split_at_checked(scheme.len())?;
            start.eq_ignore_ascii_case(scheme).then(|| rest.trim_ascii_start())
        };
        match after(b"basic ").and_then(|encoded| BASE64_STANDARD.decode(encoded).ok()) {
            Some(text) => Self { colon: memchr::memchr(b':', &text), text },
            None => Self { text: after(b"bearer ").unwrap_or(field).to_vec(), colon: None },
        }
    }

    /// Or the token.
    pub(crate) fn password(&self) -> &[u8] {
        &self.text[self.colon.map_or(0, |colon| colon + 1)..]
    }

    fn user(&self) -> Option<&[u8]> {
        Some(&self.text[..self.colon?])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn basic(text: &str) -> String {
        format!("Basic {}", BASE64_STANDARD.encode(text))
    }

    #[test]
    fn a_token_is_known_in_every_way_that_clients_send_one() {
        let mut logins = Logins::default();
        logins.add(" bearer\tt0ken ").unwrap();
        for (field, is_known) in [
            ("Bearer t0ken".into(), true),
            ("t0ken".into(), true),
            (basic("anybody:t0ken"), true),
            (basic("t0ken:"), true),
            (basic("t0ken:password"), false),
            (basic(":"), false),
            ("Bearer T0KEN".into(), false),
            ("Bearer".into(), false),
        ] {
            let login = Login::parse(&field.parse().unwrap());
            assert_eq!(logins.has_token_of(&login), is_known, "{field}");
        }
    }

    #[test]
    fn a_bad_line_is_explained_and_not_quoted() {
        let good = format!("ann:{}", bcrypt::hash("secret", 4).unwrap());
        for (line, cause) in [
            ("secret", "neither"),
            ("Bearer", "neither"),
            ("Bearer secret words", "one word"),
            ("bob:secret", "htpasswd -B"),
            ("bob:$apr1$secret$0123456789012345678901", "htpasswd -B"),
            (&good.replace("$04$", "$31$"), "cost"),
            (&good, "same user"),
        ] {
            let mut logins = Logins::default();
            logins.add(&good).unwrap();
            let error = logins.add(line).unwrap_err().to_string();
            assert!(error.contains(cause) && !error.contains("secret"), "{error}");
        }
    }
}
