//! What a caller asks for.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

/// The body of `POST /api/transfers`. ASH's proof covers all of it, the key included.
#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Order {
    /// The idempotency key. The caller chooses it once, and sends it with every retry.
    pub(crate) key: Name,
    pub(crate) to: Name,
    pub(crate) cents: NonZeroU32,
}

/// A key or an account's name, in a form that every database can store and index.
#[derive(Clone, Deserialize, Serialize)]
#[serde(try_from = "String")]
pub(crate) struct Name(String);

impl Name {
    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Name {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let is_valid =
            (1..=128).contains(&text.len()) && text.bytes().all(|b| b.is_ascii_graphic());
        is_valid.then_some(Self(text)).ok_or("expected 1 to 128 visible ASCII characters")
    }
}
