//! Bytes to text: UTF-8, percent escapes and Unicode NFC.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str};
use unicode_normalization::{IsNormalized, UnicodeNormalization, is_nfc_quick};

use super::check_size;
use crate::{Error, ErrorCode, Result};

/// All but RFC 3986's unreserved characters.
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

/// For bytes that this crate assembled from whole characters.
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

/// Decodes percent escapes, then normalizes.
pub(crate) fn unescape(text: &str) -> Result<Cow<'_, str>, BadEscape> {
    if !text.contains('%') {
        return Ok(nfc(text));
    }
    // The decoder passes a malformed escape through, which would make `%` equal to `%25`.
    let well_formed = text.as_bytes().split(|&byte| byte == b'%').skip(1).all(
        |after| matches!(after, [high, low, ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit()),
    );
    if !well_formed {
        return Err(BadEscape::Malformed);
    }
    let decoded = percent_decode_str(text).decode_utf8().map_err(|_| BadEscape::NotUtf8)?;
    Ok(if is_surely_nfc(&decoded) { decoded } else { Cow::Owned(decoded.nfc().collect()) })
}

pub(crate) fn nfc(text: &str) -> Cow<'_, str> {
    if is_surely_nfc(text) { Cow::Borrowed(text) } else { Cow::Owned(text.nfc().collect()) }
}

#[inline]
pub(crate) fn is_surely_nfc(text: &str) -> bool {
    // Leaving out inert characters can only make marks seem out of order, which errs towards
    // normalizing.
    text.is_ascii() || is_nfc_quick(text.chars().filter(|&c| !is_inert(c))) == IsNormalized::Yes
}

/// Common ranges in which no character is a combining mark or changes under NFC. Testing for
/// them is several times quicker than the table look-ups that they save.
#[inline]
fn is_inert(c: char) -> bool {
    matches!(c,
        '\0'..='\u{2FF}'
        | '\u{400}'..='\u{482}'
        | '\u{3030}'..='\u{3098}'
        | '\u{309B}'..='\u{A66E}'
        | '\u{AC00}'..='\u{D7A3}')
}

#[cfg(test)]
mod tests {
    use super::*;
    use unicode_normalization::char::canonical_combining_class;

    #[test]
    fn inert_characters_are_so_in_the_unicode_tables() {
        for c in ('\0'..=char::MAX).filter(|&c| is_inert(c)) {
            assert_eq!(canonical_combining_class(c), 0, "{c:?}");
            assert_eq!(is_nfc_quick([c].into_iter()), IsNormalized::Yes, "{c:?}");
        }
    }
}
