//! What a store keeps about a context.

use ash_core::{Binding, ChainHash, ContextId, Mode, Nonce};

use crate::{RETENTION, StoreError, UnixMillis};

/// A context as the server remembers it. A store must give back every field as it got it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// The key.
    pub id: ContextId,
    /// The signing key. Only an ASHv1 context can be without one.
    pub nonce: Option<Nonce>,
    /// The endpoint that it was issued for.
    pub binding: Binding,
    /// Its mode. Records written by the Node SDK have none.
    pub mode: Option<Mode>,
    /// When it was issued.
    pub issued_at: UnixMillis,
    /// The first moment at which it can no longer be spent.
    pub expires_at: UnixMillis,
    /// All else that the server notes, such as metadata, as text that a store need not read.
    pub details: Option<Box<str>>,
    /// When it was spent.
    pub spent_at: Option<UnixMillis>,
    /// The hash of the proof that spent it. The Node SDK records none.
    pub proof_hash: Option<ChainHash>,
    /// The context that continued its chain.
    pub next: Option<ContextId>,
}

impl Record {
    /// An unspent record, with every optional field empty.
    pub fn new(
        id: ContextId,
        binding: Binding,
        issued_at: UnixMillis,
        expires_at: UnixMillis,
    ) -> Self {
        Self {
            id,
            nonce: None,
            binding,
            mode: None,
            issued_at,
            expires_at,
            details: None,
            spent_at: None,
            proof_hash: None,
            next: None,
        }
    }

    /// [`StoreError::Expired`] or else [`StoreError::AlreadySpent`], if either is so.
    pub fn check_spendable(&self, now: UnixMillis) -> Result<(), StoreError> {
        check_spendable(self.expires_at, self.spent_at, now)
    }

    /// The first moment at which a store may forget the record.
    pub fn keep_until(&self) -> UnixMillis {
        keep_until(self.expires_at)
    }
}

pub(crate) fn check_spendable(
    expires_at: UnixMillis,
    spent_at: Option<UnixMillis>,
    now: UnixMillis,
) -> Result<(), StoreError> {
    if now >= expires_at {
        Err(StoreError::Expired)
    } else if spent_at.is_some() {
        Err(StoreError::AlreadySpent)
    } else {
        Ok(())
    }
}

pub(crate) fn keep_until(expires_at: UnixMillis) -> UnixMillis {
    expires_at + RETENTION
}
