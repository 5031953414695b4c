//! A kept answer as one Redis string: its `keep_until` in decimal, a colon, and the sealed text.
//!
//! The value is deliberately not JSON, so that a Node SDK server which is tricked into reading this
//! key cannot mistake it for a context.

use ash_core::answer::SealedAnswer;

use crate::{KeptAnswer, StoreError, UnixMillis};

pub(super) fn encode(answer: &KeptAnswer) -> String {
    [&answer.keep_until.0.to_string(), ":", answer.sealed.as_str()].concat()
}

/// Decodes an answer, or returns `None` if it has expired. Expiry goes by the ASH server's clock,
/// not by Redis's.
pub(super) fn decode(value: &str, now: UnixMillis) -> Result<Option<SealedAnswer>, StoreError> {
    let parse = || {
        let (keep_until, sealed) = value.split_once(':')?;
        Some((UnixMillis(keep_until.parse().ok()?), sealed.parse().ok()?))
    };
    let (keep_until, sealed) =
        parse().ok_or_else(|| StoreError::backend("the Redis key does not hold an answer"))?;
    Ok((now < keep_until).then_some(sealed))
}
