//! A record as the memory store keeps it.
//!
//! A [`Record`] has several allocations, and in a large store each one costs a cache miss. This
//! type keeps all text in one allocation, which a sweep never has to read.

use ash_core::{Binding, ChainHash, ContextId, Mode, Nonce};
use zeroize::Zeroizing;

use crate::record::{check_spendable, keep_until};
use crate::{Record, StoreError, UnixMillis};

/// An entry takes one unit of the store's capacity for each this many bytes.
pub(super) const BYTES_PER_UNIT: usize = 256;

pub(super) struct Packed {
    /// The id, the nonce, the binding and the details.
    text: Zeroizing<Box<str>>,
    /// The lengths of the id, the nonce and the binding, whose limits fit in 16 bits. A nonce of
    /// length 0 means that there is none.
    lengths: [u16; 3],
    has_details: bool,
    mode: Option<Mode>,
    issued_at: UnixMillis,
    expires_at: UnixMillis,
    spent_at: Option<UnixMillis>,
    proof_hash: Option<ChainHash>,
    /// Boxed, as few records have one.
    next: Option<Box<ContextId>>,
}

impl Packed {
    pub(super) fn new(record: Record) -> Self {
        let (id, binding) = (record.id.as_str(), record.binding.as_str());
        let nonce = record.nonce.as_ref().map_or("", Nonce::expose);
        let text = [id, nonce, binding, record.details.as_deref().unwrap_or_default()].concat();
        Self {
            text: Zeroizing::new(text.into()),
            lengths: [id, nonce, binding].map(|part| part.len() as u16),
            has_details: record.details.is_some(),
            mode: record.mode,
            issued_at: record.issued_at,
            expires_at: record.expires_at,
            spent_at: record.spent_at,
            proof_hash: record.proof_hash,
            next: record.next.map(Box::new),
        }
    }

    pub(super) fn unpack(&self) -> Result<Record, ash_core::Error> {
        let [id, nonce, binding, details] = self.parts();
        Ok(Record {
            id: id.parse()?,
            nonce: (!nonce.is_empty()).then(|| nonce.parse()).transpose()?,
            binding: Binding::verbatim(binding)?,
            mode: self.mode,
            issued_at: self.issued_at,
            expires_at: self.expires_at,
            details: self.has_details.then(|| details.into()),
            spent_at: self.spent_at,
            proof_hash: self.proof_hash,
            next: self.next.as_deref().cloned(),
        })
    }

    pub(super) fn id(&self) -> &str {
        let [id, ..] = self.parts();
        id
    }

    /// How many units of the store's capacity the record takes. Spending and linking do not change
    /// that.
    pub(super) fn weight(&self) -> usize {
        self.text.len().div_ceil(BYTES_PER_UNIT)
    }

    pub(super) fn keep_until(&self) -> UnixMillis {
        keep_until(self.expires_at)
    }

    pub(super) fn spend(&mut self, proof: ChainHash, now: UnixMillis) -> Result<(), StoreError> {
        check_spendable(self.expires_at, self.spent_at, now)?;
        (self.spent_at, self.proof_hash) = (Some(now), Some(proof));
        Ok(())
    }

    pub(super) fn link(&mut self, next: &ContextId) -> Result<(), StoreError> {
        match self.spent_at.map(|_| self.next.get_or_insert_with(|| Box::new(next.clone()))) {
            Some(linked) if **linked == *next => Ok(()),
            _ => Err(StoreError::NotLinkable),
        }
    }

    fn parts(&self) -> [&str; 4] {
        let mut rest = &**self.text;
        let [id, nonce, binding] = self.lengths.map(|length| {
            let part;
            (part, rest) = rest.split_at_checked(length.into()).unwrap_or_default();
            part
        });
        [id, nonce, binding, rest]
    }
}
