//! Unicode NFC normalization, with a fast path for text that it would not change.

use std::borrow::Cow;

use unicode_normalization::char::{canonical_combining_class, decompose_canonical};
use unicode_normalization::{IsNormalized, UnicodeNormalization, is_nfc_quick};

use super::check_size;
use crate::Result;
use crate::limits::MAX_BODY_BYTES;

#[inline]
pub(super) fn nfc(text: &str) -> Cow<'_, str> {
    let doubtful = text.get(inert_len(text.as_bytes())..).unwrap_or(text);
    if is_nfc_quick(doubtful.chars()) == IsNormalized::Yes {
        Cow::Borrowed(text)
    } else {
        Cow::Owned(text.nfc().collect())
    }
}

/// Refuses text with a run of combining marks that is by itself over the body limit. Normalizing
/// buffers a whole run, at several times its size, so this check bounds the memory used.
pub(super) fn check_marks(text: &str) -> Result<()> {
    /// Composition merges at most three marks into a letter, so a run shrinks by at most this.
    const ABSORBED_BYTES: usize = 12;

    if text.len() <= MAX_BODY_BYTES / 2 {
        return Ok(());
    }
    let mut run: usize = 0;
    for c in text.get(inert_len(text.as_bytes())..).unwrap_or(text).chars() {
        decompose_canonical(c, |part| {
            run = if canonical_combining_class(part) == 0 { 0 } else { run + part.len_utf8() }
        });
        check_size(run.saturating_sub(ABSORBED_BYTES), MAX_BODY_BYTES)?;
    }
    Ok(())
}

/// The length of a prefix of this UTF-8 text that is "inert": NFC changes neither the prefix nor
/// any substring of it.
///
/// This recognizes only the most common scripts and stops at any other. Callers check the rest
/// against the Unicode tables.
pub(super) fn inert_len(text: &[u8]) -> usize {
    let mut rest = text;
    loop {
        rest = match rest {
            [0..=0x7F, ..] => skip_ascii(rest),
            // Han, kana and most Hangul, except the tone marks and voicing marks among them.
            [0xE3, 0x80, 0xAA..=0xAF, ..] | [0xE3, 0x82, 0x99 | 0x9A, ..] => break,
            [0xE3..=0xE9 | 0xEB | 0xEC, _, _, rest @ ..] => rest,
            // Punctuation, symbols and full-width forms.
            [0xE2, 0x80, 0x90..=0xBF, rest @ ..]
            | [0xE2, 0x8D..=0xAA, _, rest @ ..]
            | [0xEF, 0xBC..=0xBF, _, rest @ ..] => rest,
            // Latin and Cyrillic.
            [0xC2..=0xCB | 0xD0 | 0xD1, _, rest @ ..] => rest,
            // Emoji.
            [0xF0, 0x9F, _, _, rest @ ..] => rest,
            _ => break,
        };
    }
    text.len() - rest.len()
}

#[inline]
fn skip_ascii(mut text: &[u8]) -> &[u8] {
    while let Some((block, rest)) = text.split_first_chunk::<16>() {
        let high_bits = u128::from_le_bytes(*block) & u128::from_le_bytes([0x80; 16]);
        if high_bits != 0 {
            return text.split_at(high_bits.trailing_zeros() as usize / 8).1;
        }
        text = rest;
    }
    text.split_at(text.iter().take_while(|byte| byte.is_ascii()).count()).1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inert_characters_are_so_in_the_unicode_tables() {
        for c in '\0'..=char::MAX {
            if inert_len(c.encode_utf8(&mut [0; 4]).as_bytes()) > 0 {
                assert_eq!(canonical_combining_class(c), 0, "{c:?}");
                assert_eq!(is_nfc_quick([c].into_iter()), IsNormalized::Yes, "{c:?}");
            }
        }
    }

    #[test]
    fn a_mark_is_found_at_every_offset() {
        for (before, after) in (0..200).flat_map(|before| [0, 1, 100].map(|after| (before, after)))
        {
            for mark in ["\u{301}", "\u{3099}"] {
                let text = format!("世{}{mark}{}", "a".repeat(before), "a".repeat(after));
                assert_eq!(inert_len(text.as_bytes()), 3 + before);
            }
        }
    }
}
