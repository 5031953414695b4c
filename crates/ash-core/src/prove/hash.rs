//! The hashes of a body, a scope and a previous proof.

use std::fmt;
use std::str::FromStr;

use super::digest::Digest;
use crate::canonical::check_size;
use crate::limits::MAX_BODY_BYTES;
use crate::{Error, Result};

macro_rules! hash_type {
    ($(#[$doc:meta])* $name:ident, $what:literal) => {
        $(#[$doc])*
        ///
        /// It parses from 64 hexadecimal digits and displays in lower case.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $name(pub(super) Digest);

        impl FromStr for $name {
            type Err = Error;

            fn from_str(hex: &str) -> Result<Self> {
                Digest::from_hex(hex.as_bytes()).map(Self).ok_or_else(|| {
                    Error::invalid(concat!("a ", $what, " must be 64 hexadecimal digits"))
                })
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(&self.0, f)
            }
        }
    };
}

hash_type! {
    /// The SHA-256 of a canonical body.
    BodyHash, "body hash"
}

hash_type! {
    /// The SHA-256 of a scope's field names, from [`Scope::hash`](crate::Scope::hash).
    ScopeHash, "scope hash"
}

hash_type! {
    /// The SHA-256 of the proof that a request follows.
    ChainHash, "chain hash"
}

impl BodyHash {
    /// Hashes a body that is already in [canonical](crate::canonical) form.
    pub fn of(canonical: impl AsRef<[u8]>) -> Result<Self> {
        let canonical = canonical.as_ref();
        check_size(canonical.len(), MAX_BODY_BYTES)?;
        Ok(Self(Digest::sha256(canonical)))
    }

    pub(crate) fn hex(&self) -> [u8; 64] {
        self.0.hex()
    }
}

impl ScopeHash {
    pub(crate) fn of(joined_fields: &str) -> Self {
        Self(Digest::sha256(joined_fields.as_bytes()))
    }
}

impl ChainHash {
    /// Hashes a proof given as text. See also [`Proof::chain_hash`](crate::Proof::chain_hash).
    pub fn of(proof: &str) -> Result<Self> {
        if proof.is_empty() {
            return Err(Error::invalid("the previous proof is empty"));
        }
        Ok(Self(Digest::sha256(proof.as_bytes())))
    }
}
