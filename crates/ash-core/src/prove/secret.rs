//! The two secrets, [`Nonce`] and [`ClientSecret`]. Both are wiped on drop and never printed.

use std::fmt;
use std::str::FromStr;

use constant_time_eq::constant_time_eq;
use ring::rand::{SecureRandom, SystemRandom};
use zeroize::{Zeroize, Zeroizing};

use super::digest::Digest;
use crate::limits::{MAX_NONCE_CHARS, MIN_NONCE_CHARS};
use crate::{Binding, ContextId, Error, ErrorCode, Result};

/// The secret that the server issues with a context. Anyone who has it can sign with that context.
///
/// ```
/// let nonce = ash_core::Nonce::generate()?;
/// assert_eq!(nonce.expose().len(), 64);
/// assert_eq!(format!("{nonce:?}"), "Nonce([REDACTED])");
/// # Ok::<(), ash_core::Error>(())
/// ```
#[derive(Clone, Eq)]
pub struct Nonce(Zeroizing<Box<str>>);

impl Nonce {
    /// 256 bits from the system's random source.
    pub fn generate() -> Result<Self> {
        Ok(Self(Zeroizing::new(random_hex::<32>()?.into())))
    }

    /// The secret itself, in lower-case hexadecimal, to store or to send to its client.
    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Derives the nonce of a book's page: the HMAC of the page's id, with `self` as the book's
    /// key.
    pub(crate) fn derive(&self, id: &ContextId) -> Self {
        let mut digest = Digest::hmac(self.expose().as_bytes(), &[id.as_str().as_bytes()]);
        let nonce = Self(Zeroizing::new(const_hex::encode(digest.0.as_slice()).into()));
        digest.0.zeroize();
        nonce
    }

    /// Derives the key that encrypts this context's kept answer. It cannot equal a client secret,
    /// because the HMAC message of a client secret always contains a `|`.
    pub(crate) fn answer_key(&self) -> Zeroizing<[u8; 32]> {
        Zeroizing::new(Digest::hmac(self.expose().as_bytes(), &[b"answer"]).0)
    }
}

impl FromStr for Nonce {
    type Err = Error;

    fn from_str(hex: &str) -> Result<Self> {
        let is_hex = || hex.bytes().fold(true, |all, byte| all & byte.is_ascii_hexdigit());
        if !(MIN_NONCE_CHARS..=MAX_NONCE_CHARS).contains(&hex.len()) || !is_hex() {
            return Err(Error::invalid(format!(
                "a nonce must be {MIN_NONCE_CHARS} to {MAX_NONCE_CHARS} hexadecimal digits"
            )));
        }
        Ok(Self(Zeroizing::new(hex.to_ascii_lowercase().into())))
    }
}

impl PartialEq for Nonce {
    fn eq(&self, other: &Self) -> bool {
        constant_time_eq(self.0.as_bytes(), other.0.as_bytes())
    }
}

impl fmt::Debug for Nonce {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Nonce([REDACTED])")
    }
}

/// The HMAC key that signs a request. It is derived from a context's nonce, id and endpoint.
#[derive(Clone)]
pub struct ClientSecret(Zeroizing<[u8; 64]>);

impl ClientSecret {
    /// The HMAC of `id|binding` under the nonce.
    pub fn derive(nonce: &Nonce, id: &ContextId, binding: &Binding) -> Self {
        let message = [id.as_str().as_bytes(), binding.as_str().as_bytes()];
        Self::wiping(&mut Digest::hmac(nonce.expose().as_bytes(), &message))
    }

    /// The secret itself, in lower-case hexadecimal.
    pub fn expose(&self) -> &str {
        str::from_utf8(self.key()).unwrap_or_default()
    }

    pub(super) fn key(&self) -> &[u8] {
        self.0.as_slice()
    }

    fn wiping(digest: &mut Digest) -> Self {
        let secret = Self(Zeroizing::new(digest.hex()));
        digest.0.zeroize();
        secret
    }
}

impl FromStr for ClientSecret {
    type Err = Error;

    fn from_str(hex: &str) -> Result<Self> {
        Digest::from_hex(hex.as_bytes())
            .as_mut()
            .map(Self::wiping)
            .ok_or_else(|| Error::invalid("a client secret must be 64 hexadecimal digits"))
    }
}

impl fmt::Debug for ClientSecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ClientSecret([REDACTED])")
    }
}

/// `N` random bytes in hexadecimal. The string has no spare capacity, so boxing it does not
/// reallocate and leave an unwiped copy of a secret behind.
pub(crate) fn random_hex<const N: usize>() -> Result<String> {
    Ok(const_hex::encode(random_bytes::<N>()?.as_slice()))
}

pub(crate) fn random_bytes<const N: usize>() -> Result<Zeroizing<[u8; N]>> {
    let mut bytes = Zeroizing::new([0; N]);
    SystemRandom::new()
        .fill(bytes.as_mut_slice())
        .map_err(|_| Error::new(ErrorCode::Internal, "the system's random source failed"))?;
    Ok(bytes)
}
