//! The charset of JSON or a form.
//!
//! A proof covers the body as UTF-8, but does not cover `Content-Type`, so an attacker could change
//! the charset. Another charset is therefore allowed only if the body decodes to the same text as
//! in UTF-8.

use percent_encoding::percent_decode;

use crate::headers::is;
use crate::{Body, Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Charset {
    Utf8,
    /// ASCII, or a single-byte superset of it such as ISO-8859-1.
    ExtendsAscii,
}

impl Charset {
    /// The charset that the parameters of a `Content-Type` name, or UTF-8.
    pub(super) fn among<'a>(parameters: impl Iterator<Item = &'a [u8]>) -> Result<Self> {
        let mut found = None;
        for parameter in parameters {
            let mut halves = parameter.splitn(2, |&byte| byte == b'=');
            if is(halves.next().unwrap_or_default(), "charset") {
                let charset = Self::named(halves.next().unwrap_or_default())?;
                if found.replace(charset).is_some_and(|earlier| earlier != charset) {
                    return Err(Error::unsupported("the Content-Type has more than one charset"));
                }
            }
        }
        Ok(found.unwrap_or(Self::Utf8))
    }

    fn named(name: &[u8]) -> Result<Self> {
        if ["utf-8", "\"utf-8\"", "utf8"].iter().any(|utf8| is(name, utf8)) {
            return Ok(Self::Utf8);
        }
        // Platforms differ in their punctuation: ISO-8859-1, ISO8859_1, "iso_8859-1".
        let mut letters = name.trim_ascii().to_ascii_lowercase();
        letters.retain(|byte| !b"\"-_".contains(byte));
        let digits = letters.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
        match letters.split_at(letters.len() - digits) {
            (b"ascii" | b"usascii", [])
            | (b"latin", [_])
            | (b"iso", [b'8', b'8', b'5', b'9', _] | [b'8', b'8', b'5', b'9', b'1', _])
            | (b"windows" | b"cp", [b'1', b'2', b'5', _]) => Ok(Self::ExtendsAscii),
            _ => Err(not_utf8()),
        }
    }

    pub(super) fn require_utf8(self) -> Result<()> {
        if self == Self::Utf8 { Ok(()) } else { Err(not_utf8()) }
    }

    /// Refuses a body that decodes to different text in this charset than in UTF-8.
    pub(super) fn check(self, body: Body<'_>) -> Result<()> {
        let reads_the_same = match (self, body) {
            (Self::Utf8, _) => true,
            // The charset also applies to a form's percent escapes, so decode them first.
            (Self::ExtendsAscii, Body::Form(form)) => {
                percent_decode(form).all(|byte| byte.is_ascii())
            }
            (Self::ExtendsAscii, body) => body.as_bytes().is_ascii(),
        };
        if !reads_the_same {
            return Err(Error::unsupported(
                "the body has text beyond ASCII, so its charset must be UTF-8",
            ));
        }
        Ok(())
    }
}

fn not_utf8() -> Error {
    Error::unsupported("the charset of JSON or a form must be UTF-8")
}
