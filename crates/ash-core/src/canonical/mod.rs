//! Canonical forms of JSON, queries and forms. Equivalent inputs give the same bytes, and so the
//! same hash.
//!
//! These functions follow the specification, which also gives one output to some inputs that a
//! handler could tell apart. For example, if a JSON key is repeated, only its last value is kept.
//! The [`Verifier`](crate::Verifier) refuses such ambiguous input, as far as the context's
//! [`Mode`](crate::Mode) requires.

pub(crate) mod json;
mod nfc;
pub(crate) mod pairs;
pub(crate) mod text;

use serde::Serialize;

use crate::limits::MAX_BODY_BYTES;
use crate::{Error, Result};
use pairs::Pairs;

/// Canonical JSON: RFC 8785, with strings and keys in Unicode NFC.
///
/// ```
/// let canonical = ash_core::canonical::json(r#"{ "z": 3e2, "a": [1.50, -0.0] }"#)?;
/// assert_eq!(canonical, r#"{"a":[1.5,0],"z":300}"#);
/// # Ok::<(), ash_core::Error>(())
/// ```
pub fn json(input: impl AsRef<[u8]>) -> Result<String> {
    text::into_string(json::canonicalize(input.as_ref(), MAX_BODY_BYTES)?.bytes)
}

/// Canonical JSON for a value, as `serde_json` would send it. NaN and infinity are refused.
///
/// ```
/// use ash_core::canonical;
///
/// assert_eq!(canonical::json_value(&("total", 5.0))?, r#"["total",5]"#);
/// assert!(canonical::json_value(&[f64::NAN]).is_err());
/// # Ok::<(), ash_core::Error>(())
/// ```
pub fn json_value<T: Serialize + ?Sized>(value: &T) -> Result<String> {
    json(json::serialize(value)?)
}

/// A canonical query: decoded, normalized, sorted by key and value, and encoded again.
///
/// A `+` is a plus sign. A leading `?` and a fragment are dropped.
///
/// ```
/// assert_eq!(ash_core::canonical::query("?z=a+b&flag#top")?, "flag=&z=a%2Bb");
/// # Ok::<(), ash_core::Error>(())
/// ```
pub fn query(input: &str) -> Result<String> {
    form(input)
}

/// A canonical `application/x-www-form-urlencoded` body. The rules are those of [`query`].
pub fn form(input: impl AsRef<[u8]>) -> Result<String> {
    let text = text::decode(input.as_ref(), MAX_BODY_BYTES)?;
    Pairs::parse(text)?.into_canonical(MAX_BODY_BYTES)
}

pub(crate) fn check_size(bytes: usize, limit: usize) -> Result<()> {
    if bytes > limit {
        return Err(Error::uncanonical(format!(
            "the input or its canonical form is over the limit of {limit} bytes"
        )));
    }
    Ok(())
}
