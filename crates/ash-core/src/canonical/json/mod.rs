//! Canonical JSON, streamed from serde_json's deserializer into one buffer.
//!
//! serde_json checks the grammar and unescapes strings. It is never asked for the value of a
//! number, because its answer depends on cargo features that any crate in the user's build can
//! turn on. A [`Cursor`] follows it through the input and supplies each number's own text.
//!
//! # How the cursor and serde_json stay in step
//!
//! serde_json always reads a token first, and the cursor passes it only once it was accepted. So
//! the cursor never has to judge the input, and is never ahead by more than a look at one byte.
//!
//! 1. Before each value, the cursor skips white space and punctuation, and looks at the byte that
//!    follows. That byte chooses what serde_json is asked for. If the cursor skipped anything that
//!    does not belong there, serde_json stops at it and fails, and nothing more is written.
//! 2. For an array or object, serde_json calls the visitor, which passes the opening bracket. The
//!    closing one is skipped as punctuation before the next value.
//! 3. For a string or key, serde_json either lends the text, whose address tells the cursor where
//!    it ends, or gives an unescaped copy, and the cursor finds the closing quote itself.
//! 4. A number, `true`, `false` or `null` is checked by serde_json as an ignored value. The cursor
//!    then measures it and passes it. An array of nothing but numbers is checked in one piece.
//!
//! Every offset thus lies on a token that serde_json has accepted. Debug builds assert that, so
//! tests and fuzzers see a mistake. A release build reads nothing at a wrong offset, and goes on.

mod cursor;
mod finite;
mod key;
mod mistake;
mod number;
mod object;
mod quoted;
mod string;

use std::fmt;
use std::slice::SliceIndex;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::nfc::inert_len;
use super::{check_size, text};
use crate::Result;
use crate::limits::MAX_JSON_DEPTH;
use cursor::Cursor;
pub(crate) use cursor::string_len;
pub(crate) use finite::serialize;
pub(crate) use key::compare_keys;
use number::Number;
use object::Members;
use quoted::Quoted;
pub(crate) use string::quote;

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
        out: Vec::with_capacity(input.len() + SHORT),
        members: Members::new(),
        inert_until: inert_len(input.as_bytes()),
        depth: 0,
        limit,
        loss: None,
    };
    let mut parser = serde_json::Deserializer::from_str(input);
    // The error cannot leak the body. serde_json quotes input only when it finds a type other than
    // the one asked for, and the cursor always asks for the type that is there.
    (&mut writer)
        .deserialize(&mut parser)
        .and_then(|()| parser.end())
        .map_err(|error| mistake::explain(input, &error))?;
    check_size(writer.out.len(), limit)?;
    Ok(Canonical { bytes: writer.out, loss: writer.loss })
}

struct Writer<'de> {
    cursor: Cursor<'de>,
    out: Vec<u8>,
    members: Members,
    /// From the cursor up to this offset, the input has nothing for NFC to change.
    inert_until: usize,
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
        self.cursor.pass(word);
        self.out.extend_from_slice(word);
    }

    #[inline(always)]
    fn number<E: de::Error>(&mut self) -> Result<(), E> {
        let json = self.cursor.rest();
        debug_assert!(matches!(json, [b'-' | b'0'..=b'9', ..]), "the cursor is not at a number");
        if let Some(len) = number::write_long_decimal(json, &mut self.out) {
            self.cursor.advance(len);
            return Ok(());
        }
        let number = Number::scan(json);
        self.cursor.advance(number.len());
        if let Some(len) = number.canonical_len() {
            append(&mut self.out, json, len);
            return Ok(());
        }
        let loss = number.write_as_double(&mut self.out).map_err(E::custom)?;
        self.loss = self.loss.or(loss);
        self.check_growth()
    }

    /// Copies the array of numbers that serde_json has just accepted, whose bracket is at `end`.
    fn numbers<E: de::Error>(&mut self, end: usize) -> Result<(), E> {
        self.open(b'[');
        while self.cursor.offset() < end {
            self.cursor.seek_value();
            self.number()?;
            self.out.push(b',');
        }
        debug_assert_eq!(self.cursor.offset(), end, "the last number does not end at the bracket");
        self.close(b']');
        Ok(())
    }

    /// Checks the size limit during writing. Only numbers and normalized strings can be longer than
    /// their input, so only they call this.
    fn check_growth<E: de::Error>(&self) -> Result<(), E> {
        check_size(self.out.len(), self.limit).map_err(|error| E::custom(error.message()))
    }

    fn open(&mut self, bracket: u8) {
        self.cursor.pass(&[bracket]);
        self.depth += 1;
        self.out.push(bracket);
    }

    /// Closes an array or object. Every item is written with a trailing comma, so the bracket
    /// overwrites the last comma.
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
            b'"' => parser.deserialize_str(Quoted::<false>(self)).map(drop),
            b'{' => parser.deserialize_map(self),
            b'[' => match self.cursor.end_of_numbers() {
                Some(end) if self.depth + 1 < MAX_JSON_DEPTH => {
                    parser.deserialize_ignored_any(IgnoredAny)?;
                    self.numbers(end)
                }
                _ => parser.deserialize_seq(self),
            },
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
        while let Some(key) = object.next_key_seed(Quoted::<true>(self))? {
            self.out.push(b':');
            object.next_value_seed(&mut *self)?;
            self.out.push(b',');
            self.members.push(key, self.out.len());
        }
        let loss = self.members.finish_object(first, &mut self.out);
        self.loss = self.loss.or(loss);
        self.close(b'}');
        Ok(())
    }
}

/// Most tokens and members are no longer than this.
const SHORT: usize = 32;

/// Appends the first `len` bytes of `source`. Copying a fixed number and dropping the excess is
/// quicker than calling `memcpy`.
#[inline]
fn append(out: &mut Vec<u8>, source: &[u8], len: usize) {
    match source.first_chunk::<SHORT>() {
        Some(chunk) if len <= SHORT => {
            let end = out.len() + len;
            out.extend_from_slice(chunk);
            out.truncate(end);
        }
        _ => out.extend_from_slice(part(source, ..len)),
    }
}

/// Slices the input or output without a panic. The offsets were measured on the same bytes, so they
/// should always be in range, and debug builds assert that.
#[inline(always)]
fn part(bytes: &[u8], offsets: impl SliceIndex<[u8], Output = [u8]>) -> &[u8] {
    let part = bytes.get(offsets);
    debug_assert!(part.is_some(), "an offset lies outside the text that it was measured on");
    part.unwrap_or_default()
}
