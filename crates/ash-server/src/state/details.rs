//! Extra data that the server saves with a context or book, as JSON in the record's `details`.
//!
//! These formats are saved in the store, so they must stay compatible. Unknown keys are an error,
//! so that an older instance never ignores a restriction that a newer one has set.

use std::net::IpAddr;

use ash_store::StoreError;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::request::bound_headers::BoundHeaders;

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ContextDetails {
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) v1: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) address: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) headers: Option<BoundHeaders>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) previous: Option<Previous>,
    /// The application's metadata, as the exact JSON text that its serializer wrote.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) metadata: Option<String>,
}

/// The previous request in a context's chain.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Previous {
    pub(crate) id: String,
    pub(crate) binding: String,
    pub(crate) hash: String,
}

#[derive(Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct BookDetails {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) address: Option<IpAddr>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) headers: Option<BoundHeaders>,
    /// The public prefix under which the client asked for the book. Its pages sign paths with this
    /// prefix.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(crate) prefix: String,
}

/// Encodes details as JSON. Returns `None` if every field has its default.
pub(crate) fn encode<T: Default + PartialEq + Serialize>(
    details: &T,
) -> Result<Option<Box<str>>, StoreError> {
    if *details == T::default() {
        return Ok(None);
    }
    serde_json::to_string(details).map(|json| Some(json.into())).map_err(StoreError::backend)
}

pub(crate) fn decode<T: Default + DeserializeOwned>(text: Option<&str>) -> Result<T, StoreError> {
    text.map_or(Ok(T::default()), serde_json::from_str)
        .map_err(|_| StoreError::backend("a record's details are damaged, or from a newer release"))
}
