//! A record as JSON: the Node SDK's fields, in seconds, and ours beside them.
//!
//! Scripts, ours and the Node SDK's, pass records through Lua's cjson, which keeps 14 digits and
//! turns `[]` into `{}`. So every field is a string, a boolean or a short integer.

use ash_core::{Binding, ContextId, Mode, Nonce};
use serde::{Deserialize, Serialize};

use crate::{Record, StoreError, UnixMillis};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct WrittenRecord<'a> {
    id: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    nonce: Option<&'a str>,
    binding: &'a str,
    used: bool,
    created_at: u64,
    expires_at: u64,
    created_at_ms: u64,
    expires_at_ms: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    mode: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    details: Option<&'a str>,
    attempt: &'a str,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct StoredRecord<'a> {
    nonce: Option<&'a str>,
    binding: String,
    used: bool,
    /// The Node SDK keeps whatever number the application gave it, which may have a fraction.
    created_at: f64,
    expires_at: f64,
    created_at_ms: Option<u64>,
    expires_at_ms: Option<u64>,
    mode: Option<&'a str>,
    details: Option<Box<str>>,
    used_at_ms: Option<u64>,
    proof_hash: Option<&'a str>,
    next: Option<&'a str>,
}

pub(super) fn encode(record: &Record, attempt: &str) -> Result<String, StoreError> {
    serde_json::to_string(&WrittenRecord {
        id: record.id.as_str(),
        nonce: record.nonce.as_ref().map(Nonce::expose),
        binding: record.binding.as_str(),
        used: record.spent_at.is_some(),
        created_at: record.issued_at.0 / 1000,
        expires_at: record.expires_at.0 / 1000,
        created_at_ms: record.issued_at.0,
        expires_at_ms: record.expires_at.0,
        mode: record.mode.map(Mode::as_str),
        details: record.details.as_deref(),
        attempt,
    })
    .map_err(StoreError::backend)
}

pub(super) fn decode(id: &ContextId, json: &[u8]) -> Result<Record, StoreError> {
    // Discard serde_json's error, which could quote the record and so leak its nonce.
    let stored: StoredRecord<'_> = serde_json::from_slice(json)
        .map_err(|_| StoreError::backend("the Redis key does not hold a context record"))?;
    stored.into_record(id).map_err(StoreError::backend)
}

impl StoredRecord<'_> {
    fn into_record(self, id: &ContextId) -> Result<Record, ash_core::Error> {
        let time = |ms: Option<u64>, seconds: f64| {
            UnixMillis(ms.unwrap_or((seconds * 1000.0).round() as u64))
        };
        let issued_at = time(self.created_at_ms, self.created_at);
        Ok(Record {
            id: id.clone(),
            nonce: self.nonce.map(str::parse).transpose()?,
            binding: Binding::verbatim(&self.binding)?,
            mode: self.mode.map(str::parse).transpose()?,
            issued_at,
            expires_at: time(self.expires_at_ms, self.expires_at),
            details: self.details,
            // The Node SDK does not note when it spent a record.
            spent_at: self.used.then(|| self.used_at_ms.map_or(issued_at, UnixMillis)),
            proof_hash: self.proof_hash.map(str::parse).transpose()?,
            next: self.next.map(str::parse).transpose()?,
        })
    }
}
