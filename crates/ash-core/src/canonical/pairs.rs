//! Queries and forms: `key=value` pairs joined by `&`.

use std::borrow::Cow;

use percent_encoding::utf8_percent_encode;

use super::check_size;
use super::nfc::check_marks;
use super::text::{RESERVED, cut, unescape};
use crate::limits::MAX_PARAMETERS;
use crate::{Error, Result};

/// Decoded and normalized pairs, in the order sent.
pub(crate) struct Pairs<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> Pairs<'a> {
    /// Parses a query or form, ignoring a leading `?` and a `#` fragment.
    pub(crate) fn parse(text: &'a str) -> Result<Self> {
        Self::split(cut(text.strip_prefix('?').unwrap_or(text), b'#').0)
    }

    /// Parses all of the text. `?` and `#` are ordinary characters here.
    pub(crate) fn split(mut text: &'a str) -> Result<Self> {
        let mut pairs = Vec::new();
        while !text.is_empty() {
            let part;
            (part, text) = cut(text, b'&');
            if part.is_empty() {
                continue;
            }
            let number = pairs.len() + 1;
            if number > MAX_PARAMETERS {
                return Err(Error::uncanonical(format!(
                    "the query or form has more than {MAX_PARAMETERS} parameters"
                )));
            }
            let read = |text| {
                unescape(text)
                    .map_err(|fault| Error::uncanonical(format!("parameter {number} has {fault}")))
            };
            check_marks(part)?;
            let (key, value) = cut(part, b'=');
            pairs.push((read(key)?, read(value)?));
        }
        Ok(Self(pairs))
    }

    /// Sorts by key alone, so that equal keys keep their order.
    pub(crate) fn sort_keys(&mut self) {
        self.0.sort_by(|a, b| a.0.cmp(&b.0));
    }

    pub(crate) fn is_sorted(&self) -> bool {
        self.0.is_sorted()
    }

    pub(crate) fn into_canonical(mut self, limit: usize) -> Result<String> {
        self.0.sort_unstable();
        self.encode(limit)
    }

    pub(crate) fn encode(&self, limit: usize) -> Result<String> {
        let mut out = String::with_capacity(64);
        for (key, value) in &self.0 {
            if !out.is_empty() {
                out.push('&');
            }
            out.extend(utf8_percent_encode(key, RESERVED));
            out.push('=');
            out.extend(utf8_percent_encode(value, RESERVED));
            check_size(out.len(), limit)?;
        }
        Ok(out)
    }
}
