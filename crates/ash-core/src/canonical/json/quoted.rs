//! Writes strings and keys: copies those that are already canonical, and rewrites the others.

use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, Visitor};

use super::key::Key;
use super::string::{has_canonical_escapes, quote};
use super::{Writer, append};
use crate::canonical::nfc::{check_marks, inert_len};

/// Writes one string. For an object's key, it also returns the [`Key`] that is used for sorting.
pub(super) struct Quoted<'a, 'de, const IS_KEY: bool>(pub(super) &'a mut Writer<'de>);

impl<const IS_KEY: bool> Quoted<'_, '_, IS_KEY> {
    /// Copies the string that the cursor has just passed, which `json` starts with.
    #[inline]
    fn copy(self, json: &[u8], len: usize) -> Key {
        let start = self.0.out.len();
        append(&mut self.0.out, json, len);
        if IS_KEY { Key::new(start, json, len) } else { Key::default() }
    }

    fn rewrite<E: de::Error>(self, text: &str) -> Result<Key, E> {
        check_marks(text).map_err(|error| E::custom(error.message()))?;
        let Writer { cursor, out, inert_until, .. } = self.0;
        if cursor.offset() > *inert_until {
            *inert_until = cursor.offset() + inert_len(cursor.rest());
        }
        let start = out.len();
        quote(text, out);
        let written = out.split_at(start).1;
        let key = Key::new(start, written, written.len());
        self.0.check_growth().map(|()| key)
    }

    #[inline]
    fn is_inert(&self) -> bool {
        self.0.cursor.offset() <= self.0.inert_until
    }
}

impl<'de, const IS_KEY: bool> DeserializeSeed<'de> for Quoted<'_, 'de, IS_KEY> {
    type Value = Key;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<Key, D::Error> {
        parser.deserialize_str(self)
    }
}

impl<'de, const IS_KEY: bool> Visitor<'de> for Quoted<'_, 'de, IS_KEY> {
    type Value = Key;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    /// serde_json borrows a string from the input only if it has no escapes. Such a string needs no
    /// escapes in the output either.
    #[inline]
    fn visit_borrowed_str<E: de::Error>(self, text: &'de str) -> Result<Key, E> {
        let json = self.0.cursor.pass_borrowed(text);
        if self.is_inert() { Ok(self.copy(json, text.len() + 2)) } else { self.rewrite(text) }
    }

    #[inline(never)]
    fn visit_str<E: de::Error>(self, text: &str) -> Result<Key, E> {
        let json = self.0.cursor.pass_string();
        if self.is_inert() && has_canonical_escapes(json) {
            return Ok(self.copy(json, json.len()));
        }
        self.rewrite(text)
    }
}
