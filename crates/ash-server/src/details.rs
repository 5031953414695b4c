//! What the server notes in a record beyond the store's own fields. This is a stored format.

use std::net::IpAddr;

use ash_store::StoreError;
use serde::{Deserialize, Serialize};

/// Unknown keys are refused, so that no instance ignores a condition set by a newer one.
#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Details {
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) v1: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) address: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) previous: Option<Previous>,
    /// JSON text, which stays as the application's serializer wrote it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) metadata: Option<String>,
}

/// The request that a context continues.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Previous {
    pub(crate) id: String,
    pub(crate) binding: String,
    pub(crate) hash: String,
}

impl Details {
    pub(crate) fn encode(&self) -> Result<Option<Box<str>>, StoreError> {
        if *self == Self::default() {
            return Ok(None);
        }
        serde_json::to_string(self).map(|json| Some(json.into())).map_err(StoreError::backend)
    }

    pub(crate) fn decode(text: Option<&str>) -> Result<Self, StoreError> {
        text.map_or(Ok(Self::default()), serde_json::from_str).map_err(|_| {
            StoreError::backend("a record's details are damaged, or from a newer release")
        })
    }
}
