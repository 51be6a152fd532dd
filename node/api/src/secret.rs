//! The cluster secret, from which every key and the admin token are derived.

use std::{
    env, fmt, io,
    path::{Path, PathBuf},
};

const MIN_LENGTH: usize = 32;

#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error("cannot read the secret file {0}: {1}")]
    Unreadable(PathBuf, io::Error),
    #[error(
        "the secret in {0} is too short: it has {1} characters and needs at least {MIN_LENGTH}; \
         `shoalctl keygen` makes one"
    )]
    Short(PathBuf, usize),
    #[error("the secret file {0} has more than one line")]
    ManyLines(PathBuf),
}

impl Secret {
    pub fn generate() -> Self {
        Self(blake3::Hash::from(rand::random::<[u8; 32]>()).to_hex().to_string())
    }

    pub fn read(path: &Path) -> Result<Self, SecretError> {
        let text = crate::text::read(path, 64 << 10)
            .map_err(|error| SecretError::Unreadable(path.to_owned(), error))?;
        match text.trim() {
            line if line.contains('\n') => Err(SecretError::ManyLines(path.to_owned())),
            line if line.chars().count() < MIN_LENGTH => {
                Err(SecretError::Short(path.to_owned(), line.chars().count()))
            }
            line => Ok(Self(line.to_owned())),
        }
    }

    /// The secret itself, for writing to its file.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// A key for one purpose. It tells nothing of the secret, or of the other keys.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        blake3::derive_key(&format!("shoal 1 {purpose}"), self.0.as_bytes())
    }

    pub fn admin_token(&self) -> String {
        blake3::Hash::from(self.derive("admin token")).to_hex().to_string()
    }

    /// Compares in constant time.
    pub fn accepts_token(&self, token: &[u8]) -> bool {
        blake3::Hash::from_hex(token).is_ok_and(|token| token == self.derive("admin token"))
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(…)")
    }
}

/// `shoal` in the user's cache directory.
pub fn default_data_dir() -> Option<PathBuf> {
    let from_xdg = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|dir| dir.is_absolute());
    from_xdg.or_else(|| Some(env::home_dir()?.join(".cache"))).map(|dir| dir.join("shoal"))
}
