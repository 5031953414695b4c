//! The three kinds of proof and the message that each signs.

use std::fmt;
use std::str::FromStr;

use super::ChainHash;
use super::digest::Digest;
use crate::{Binding, BodyHash, ClientSecret, Error, ErrorCode, Result, ScopeHash, Timestamp};

/// The signature of a request: an HMAC-SHA256. `Display` gives the 64 hexadecimal digits that are
/// sent, and `Debug` hides them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Proof(Digest);

/// What a proof covers besides the timestamp and the endpoint.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ProofKind {
    /// The whole body.
    Basic,
    /// The fields of a scope.
    Scoped,
    /// The previous request's proof, and the whole body or a scope.
    Unified,
}

impl Proof {
    /// Signs `timestamp|binding|body`.
    pub fn basic(secret: &ClientSecret, at: Timestamp, binding: &Binding, body: &BodyHash) -> Self {
        Self::sign(secret, at, binding, [&body.0.hex()])
    }

    /// Signs `timestamp|binding|fields|scope`, where `fields` is the hash of
    /// [`Scope::extract`](crate::Scope::extract).
    pub fn scoped(
        secret: &ClientSecret,
        at: Timestamp,
        binding: &Binding,
        fields: &BodyHash,
        scope: &ScopeHash,
    ) -> Self {
        Self::sign(secret, at, binding, [&fields.0.hex(), &scope.0.hex()])
    }

    /// Signs `timestamp|binding|body|scope|chain`. An absent hash leaves its part empty.
    pub fn unified(
        secret: &ClientSecret,
        at: Timestamp,
        binding: &Binding,
        body: &BodyHash,
        scope: Option<&ScopeHash>,
        chain: Option<&ChainHash>,
    ) -> Self {
        fn or_empty(hex: Option<&[u8; 64]>) -> &[u8] {
            hex.map_or(&[], |hex| hex)
        }
        let (scope, chain) = (scope.map(|hash| hash.0.hex()), chain.map(|hash| hash.0.hex()));
        let hashes = [&body.0.hex(), or_empty(scope.as_ref()), or_empty(chain.as_ref())];
        Self::sign(secret, at, binding, hashes)
    }

    /// Compares with the proof that the request should have, in constant time.
    pub fn verify(&self, expected: &Self) -> Result<()> {
        if self != expected {
            return Err(Self::mismatch());
        }
        Ok(())
    }

    /// The hash of this proof, which the next request of a chain signs. Pass it to
    /// [`Context::after`](crate::Context::after).
    pub fn chain_hash(&self) -> ChainHash {
        ChainHash(Digest::sha256(&self.0.hex()))
    }

    pub(crate) fn mismatch() -> Error {
        Error::new(
            ErrorCode::ProofInvalid,
            "the proof does not match the request: the request was changed, \
             or signed with other inputs",
        )
    }

    fn sign<const N: usize>(
        secret: &ClientSecret,
        at: Timestamp,
        binding: &Binding,
        hashes: [&[u8]; N],
    ) -> Self {
        let mut digits = itoa::Buffer::new();
        let mut parts =
            [digits.format(at.as_secs()).as_bytes(), binding.as_str().as_bytes(), &[], &[], &[]];
        parts.iter_mut().skip(2).zip(hashes).for_each(|(part, hash)| *part = hash);
        Self(Digest::hmac(secret.key(), parts.split_at(2 + N).0))
    }
}

impl FromStr for Proof {
    type Err = Error;

    fn from_str(hex: &str) -> Result<Self> {
        // Refuse upper case. A chain hashes the text of a proof, so each proof must have only one
        // spelling.
        let upper_case = hex.bytes().fold(false, |any, byte| any | byte.is_ascii_uppercase());
        Digest::from_hex(hex.as_bytes())
            .filter(|_| !upper_case)
            .map(Self)
            .ok_or_else(|| Error::invalid("a proof must be 64 lower-case hexadecimal digits"))
    }
}

impl fmt::Display for Proof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

impl fmt::Debug for Proof {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Proof([REDACTED])")
    }
}

impl ProofKind {
    /// `basic`, `scoped` or `unified`.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Basic => "basic",
            Self::Scoped => "scoped",
            Self::Unified => "unified",
        }
    }
}

impl fmt::Display for ProofKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// The hashes that a proof signs. Which are present decides its kind.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Statement {
    pub(crate) body: BodyHash,
    pub(crate) scope: Option<ScopeHash>,
    pub(crate) chain: Option<ChainHash>,
}

impl Statement {
    pub(crate) fn kind(&self) -> ProofKind {
        match (&self.scope, &self.chain) {
            (None, None) => ProofKind::Basic,
            (Some(_), None) => ProofKind::Scoped,
            (_, Some(_)) => ProofKind::Unified,
        }
    }

    pub(crate) fn prove(&self, secret: &ClientSecret, at: Timestamp, binding: &Binding) -> Proof {
        match (&self.scope, &self.chain) {
            (None, None) => Proof::basic(secret, at, binding, &self.body),
            (Some(scope), None) => Proof::scoped(secret, at, binding, &self.body, scope),
            (scope, Some(chain)) => {
                Proof::unified(secret, at, binding, &self.body, scope.as_ref(), Some(chain))
            }
        }
    }
}
