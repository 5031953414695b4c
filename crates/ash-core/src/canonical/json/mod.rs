//! Canonical JSON, streamed from serde_json's deserializer into one buffer.
//!
//! serde_json checks the grammar and unescapes strings. It is never asked for the value of a
//! number, because its answer depends on cargo features that any crate in the user's build can
//! turn on. A [`Cursor`] follows it through the input and supplies each number's own text.

mod cursor;
mod finite;
mod number;
mod object;
mod string;

use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::{check_size, text};
use crate::limits::MAX_JSON_DEPTH;
use crate::{Error, Result};
use cursor::Cursor;
pub(crate) use cursor::string_len;
pub(crate) use finite::serialize;
use number::Number;
use object::{Key, Members};
pub(crate) use string::{compare_keys, quote};

/// A document in canonical form.
pub(crate) struct Canonical {
    pub(crate) bytes: Vec<u8>,
    pub(crate) loss: Option<Loss>,
}

/// Something that a handler could read in the input and that the canonical form drops.
#[derive(Clone, Copy)]
pub(crate) enum Loss {
    RepeatedKey,
    RoundedInteger,
}

pub(crate) fn canonicalize(input: &[u8], limit: usize) -> Result<Canonical> {
    let input = text::decode(input, limit)?;
    let mut writer = Writer {
        cursor: Cursor::new(input),
        out: Vec::with_capacity(input.len() + 1),
        members: Members::default(),
        ascii: input.is_ascii(),
        depth: 0,
        limit,
        loss: None,
    };
    let mut parser = serde_json::Deserializer::from_str(input);
    // serde_json quotes input only when it finds a type other than the one asked for, and the
    // cursor always asks for the one that is there.
    (&mut writer)
        .deserialize(&mut parser)
        .and_then(|()| parser.end())
        .map_err(|error| Error::uncanonical(format!("invalid JSON: {error}")))?;
    check_size(writer.out.len(), limit)?;
    Ok(Canonical { bytes: writer.out, loss: writer.loss })
}

struct Writer<'de> {
    cursor: Cursor<'de>,
    out: Vec<u8>,
    members: Members,
    /// Whether the input is all ASCII, so that only escapes can bring in text to normalize.
    ascii: bool,
    depth: usize,
    limit: usize,
    loss: Option<Loss>,
}

impl Writer<'_> {
    /// Copies the literal that serde_json has just accepted.
    #[inline]
    fn literal<E: de::Error>(&mut self, first: u8) -> Result<(), E> {
        match first {
            b't' => self.keyword(b"true"),
            b'f' => self.keyword(b"false"),
            b'n' => self.keyword(b"null"),
            _ => return self.number(),
        }
        Ok(())
    }

    #[inline]
    fn keyword<const N: usize>(&mut self, word: &[u8; N]) {
        self.cursor.advance(N);
        self.out.extend_from_slice(word);
    }

    #[inline]
    fn number<E: de::Error>(&mut self) -> Result<(), E> {
        let number = Number::scan(self.cursor.rest());
        self.cursor.advance(number.len());
        if let Some(text) = number.as_canonical() {
            self.out.extend_from_slice(text);
            return Ok(());
        }
        let loss = number.write_as_double(&mut self.out).map_err(E::custom)?;
        self.loss = self.loss.or(loss);
        self.check_growth()
    }

    /// Only numbers and normalized text can grow, so only they check the limit on the way.
    fn check_growth<E: de::Error>(&self) -> Result<(), E> {
        check_size(self.out.len(), self.limit).map_err(|error| E::custom(error.message()))
    }

    fn open(&mut self, bracket: u8) {
        self.cursor.advance(1);
        self.depth += 1;
        self.out.push(bracket);
    }

    /// Every item is written with a comma after it; the last one's gives way to the bracket.
    fn close(&mut self, bracket: u8) {
        self.depth -= 1;
        match self.out.last_mut() {
            Some(last @ b',') => *last = bracket,
            _ => self.out.push(bracket),
        }
    }
}

impl<'de> DeserializeSeed<'de> for &mut Writer<'de> {
    type Value = ();

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<(), D::Error> {
        if self.depth >= MAX_JSON_DEPTH {
            return Err(too_deep());
        }
        match self.cursor.seek_value() {
            b'"' => parser.deserialize_str(Text(self)).map(drop),
            b'{' => parser.deserialize_map(self),
            b'[' => parser.deserialize_seq(self),
            first => {
                parser.deserialize_ignored_any(IgnoredAny)?;
                self.literal(first)
            }
        }
    }
}

#[cold]
fn too_deep<E: de::Error>() -> E {
    E::custom(format_args!("nesting is deeper than {MAX_JSON_DEPTH} levels"))
}

impl<'de> Visitor<'de> for &mut Writer<'de> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array or object")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<(), A::Error> {
        self.open(b'[');
        while array.next_element_seed(&mut *self)?.is_some() {
            self.out.push(b',');
        }
        self.close(b']');
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<(), A::Error> {
        self.open(b'{');
        let first = self.members.len();
        while let Some(key) = object.next_key_seed(Text(self))? {
            self.out.push(b':');
            object.next_value_seed(&mut *self)?;
            self.out.push(b',');
            self.members.push(key, &self.out);
        }
        let loss = self.members.finish_object(first, &mut self.out);
        self.loss = self.loss.or(loss);
        self.close(b'}');
        Ok(())
    }
}

/// Writes a string or key, and tells where it went.
struct Text<'a, 'de>(&'a mut Writer<'de>);

impl Text<'_, '_> {
    fn rewrite<E: de::Error>(self, text: &str) -> Result<Key, E> {
        let start = self.0.out.len();
        quote(text, &mut self.0.out);
        self.0.check_growth()?;
        Ok(Key::new(start, self.0.out.len()))
    }
}

impl<'de> DeserializeSeed<'de> for Text<'_, 'de> {
    type Value = Key;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<Key, D::Error> {
        parser.deserialize_str(self)
    }
}

impl<'de> Visitor<'de> for Text<'_, 'de> {
    type Value = Key;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    /// serde_json lends a string only if it has no escapes, and then it needs none.
    #[inline]
    fn visit_borrowed_str<E: de::Error>(self, text: &'de str) -> Result<Key, E> {
        let quoted = self.0.cursor.pass_borrowed(text);
        if !self.0.ascii && !text::is_surely_nfc(text) {
            return self.rewrite(text);
        }
        let start = self.0.out.len();
        self.0.out.extend_from_slice(quoted);
        Ok(Key::new(start, self.0.out.len()))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Key, E> {
        self.0.cursor.pass_string();
        self.rewrite(text)
    }
}
