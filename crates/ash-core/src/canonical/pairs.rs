//! Queries and forms: `key=value` pairs joined by `&`.

use std::borrow::Cow;

use percent_encoding::utf8_percent_encode;

use super::check_size;
use super::text::{RESERVED, unescape};
use crate::limits::MAX_PARAMETERS;
use crate::{Error, Result};

/// Decoded and normalized pairs, in the order sent.
pub(crate) struct Pairs<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> Pairs<'a> {
    /// Reads what lies between a leading `?` and a fragment.
    pub(crate) fn parse(text: &'a str) -> Result<Self> {
        let text = text.strip_prefix('?').unwrap_or(text);
        Self::split(text.split_once('#').map_or(text, |(before, _)| before))
    }

    /// Reads all of the text.
    pub(crate) fn split(text: &'a str) -> Result<Self> {
        let mut pairs = Vec::new();
        for part in text.split('&').filter(|part| !part.is_empty()) {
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
            let (key, value) = part.split_once('=').unwrap_or((part, ""));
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
        let mut out = String::new();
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
