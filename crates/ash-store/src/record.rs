//! What a store keeps about a context.

use ash_core::{Binding, ChainHash, ContextId, Mode, Nonce};

use crate::{RETENTION, StoreError, UnixMillis};

/// A stored context. A store must return every field unchanged.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// The context's id, under which it is stored.
    pub id: ContextId,
    /// The signing key. Only an ASHv1 context can be without one.
    pub nonce: Option<Nonce>,
    /// The endpoint that it was issued for.
    pub binding: Binding,
    /// The context's mode. Records written by the Node SDK have none.
    pub mode: Option<Mode>,
    /// When it was issued.
    pub issued_at: UnixMillis,
    /// When the context expires. It cannot be spent from this moment on.
    pub expires_at: UnixMillis,
    /// The server's other data about the context, such as metadata. A store treats it as opaque
    /// text.
    pub details: Option<Box<str>>,
    /// When it was spent.
    pub spent_at: Option<UnixMillis>,
    /// The hash of the proof that spent it. The Node SDK records none.
    pub proof_hash: Option<ChainHash>,
    /// The next context in its chain, as set by [`Store::link`](crate::Store::link).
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

    /// Checks that the context can be spent. It fails with [`StoreError::Expired`] if the context
    /// has expired, and otherwise with [`StoreError::AlreadySpent`] if it is spent.
    pub fn check_spendable(&self, now: UnixMillis) -> Result<(), StoreError> {
        check_spendable(self.expires_at, self.spent_at, now)
    }

    /// When a store may delete the record: [`RETENTION`] after it expires.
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
