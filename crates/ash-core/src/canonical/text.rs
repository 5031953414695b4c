//! Bytes to text: UTF-8 and percent escapes.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str};

use super::check_size;
use super::nfc::nfc;
use crate::{Error, ErrorCode, Result};

/// The characters to percent-encode: all except RFC 3986's unreserved ones.
pub(crate) const RESERVED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The input as text, if it is UTF-8 without a byte-order mark and within the limit.
pub(crate) fn decode(input: &[u8], limit: usize) -> Result<&str> {
    check_size(input.len(), limit)?;
    if let [0xEF, 0xBB, 0xBF, ..] | [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] = input {
        return Err(Error::uncanonical(
            "the input starts with a byte-order mark (BOM); send UTF-8 without one",
        ));
    }
    simdutf8::compat::from_utf8(input).map_err(|error| {
        let offset = error.valid_up_to();
        Error::uncanonical(format!("the input is not UTF-8: invalid byte at offset {offset}"))
    })
}

/// Converts output that this crate built from whole characters. A failure would be our bug.
pub(crate) fn into_string(bytes: Vec<u8>) -> Result<String> {
    String::from_utf8(bytes)
        .map_err(|_| Error::new(ErrorCode::Internal, "the canonical form is not UTF-8"))
}

/// Why percent-encoded text could not be read.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(crate) enum BadEscape {
    #[error("a % that two hexadecimal digits do not follow; write a percent sign as %25")]
    Malformed,
    #[error("percent escapes that are not UTF-8")]
    NotUtf8,
}

/// Decodes percent escapes, then normalizes the text to NFC.
#[inline]
pub(crate) fn unescape(text: &str) -> Result<Cow<'_, str>, BadEscape> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii() && byte != b'%');
    if is_plain { Ok(Cow::Borrowed(text)) } else { decode_escapes(text) }
}

fn decode_escapes(text: &str) -> Result<Cow<'_, str>, BadEscape> {
    // The decoder passes a malformed escape through, which would make `%` equal to `%25`.
    let well_formed = text.as_bytes().split(|&byte| byte == b'%').skip(1).all(
        |after| matches!(after, [high, low, ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit()),
    );
    if !well_formed {
        return Err(BadEscape::Malformed);
    }
    let decoded = percent_decode_str(text).decode_utf8().map_err(|_| BadEscape::NotUtf8)?;
    let normalized = match nfc(&decoded) {
        Cow::Borrowed(_) => None,
        Cow::Owned(text) => Some(text),
    };
    Ok(normalized.map_or(decoded, Cow::Owned))
}

/// What comes before and after the first `separator`. On short text this beats `split_once`.
#[inline]
pub(crate) fn cut(text: &str, separator: u8) -> (&str, &str) {
    let halves = |at| Some((text.get(..at)?, text.get(at + 1..)?));
    text.bytes().position(|byte| byte == separator).and_then(halves).unwrap_or((text, ""))
}
