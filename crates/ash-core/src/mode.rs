//! Modes, which decide what ambiguous input the verifier refuses.
//!
//! Canonicalization gives the same proof to some requests that differ. If a handler can tell two
//! such requests apart, an attacker could swap one for the other. So the verifier refuses them.

use std::fmt;
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};

use crate::bind::path;
use crate::canonical::json::Loss;
use crate::canonical::pairs::Pairs;
use crate::{Error, ErrorCode, Result};

/// How strictly the verifier refuses ambiguous requests.
///
/// A request is ambiguous if a different request, which a handler could tell apart from it, has the
/// same proof. JSON with a repeated key is an example. The mode does not affect the checks of the
/// proof, the timestamp and single use.
///
/// In a configuration file it has the same name as on the wire:
///
/// ```
/// use ash_core::Mode;
///
/// assert_eq!(serde_json::from_str::<Mode>(r#""strict""#)?, Mode::Strict);
/// assert_eq!(serde_json::to_string(&Mode::default())?, r#""balanced""#);
/// # Ok::<(), serde_json::Error>(())
/// ```
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize, Serialize,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Mode {
    /// Refuses only input that the proof would not cover: a raw `#` or leading `?` in a form, a
    /// query that starts with a second `?`, and a body whose shape does not match its scope.
    Minimal,
    /// Also refuses repeated JSON keys, integers that the canonical form would round, and paths
    /// with a dot segment or an encoded slash.
    #[default]
    Balanced,
    /// Also refuses `x-ash-nonce`, a raw `+` in a query or form, equal keys out of canonical
    /// order, `//` in a path, and a missing scoped field.
    Strict,
}

impl Mode {
    /// The name on the wire.
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Minimal => "minimal",
            Self::Balanced => "balanced",
            Self::Strict => "strict",
        }
    }

    /// Refuses an ambiguous path, which a router could match to a different route than the
    /// normalized path in the binding.
    pub fn check_path(self, path: &str) -> Result<()> {
        if path::is_simple(path) {
            return Ok(());
        }
        refuse_hidden_text(path, "path")?;
        if self >= Self::Balanced {
            for segment in path.split('/') {
                let segment: Vec<u8> = percent_decode_str(segment).collect();
                if matches!(segment.as_slice(), b"." | b"..") {
                    return Err(Error::invalid("the path has a dot segment; send it resolved"));
                }
                if segment.contains(&b'/') {
                    return Err(Error::invalid("the path has an encoded slash (%2F)"));
                }
            }
        }
        self.refuse_in_strict(path.contains("//"), "strict mode refuses // in a path")
    }

    /// Refuses an ambiguous query, given without its `?`.
    pub fn check_query(self, query: &str) -> Result<()> {
        if query.is_empty() {
            return Ok(());
        }
        refuse_hidden_text(query, "query")?;
        self.check_pairs(query, "query")
    }

    /// Refuses an ambiguous form body.
    pub fn check_form(self, form: &str) -> Result<()> {
        self.check_pairs(form, "form")
    }

    fn check_pairs(self, text: &str, what: &str) -> Result<()> {
        if text.starts_with('?') {
            return Err(Error::uncanonical(format!(
                "the {what} starts with an extra ?, which the proof would not cover; write it as %3F"
            )));
        }
        refuse_fragment(text, what)?;
        if self < Self::Strict {
            return Ok(());
        }
        self.refuse_in_strict(
            text.contains('+'),
            "strict mode refuses a raw + in a query or form; write a space as %20 and a plus as %2B",
        )?;
        let mut pairs = Pairs::parse(text)?;
        pairs.sort_keys();
        self.refuse_in_strict(
            !pairs.is_sorted(),
            "strict mode needs parameters with equal keys sorted by value",
        )
    }

    pub(crate) fn check_json(self, loss: Option<Loss>) -> Result<()> {
        match loss.filter(|_| self >= Self::Balanced) {
            None => Ok(()),
            Some(Loss::RepeatedKey) => Err(Error::uncanonical(
                "a JSON object has a repeated key, or two that are equal after Unicode normalization",
            )),
            Some(Loss::RoundedInteger) => Err(Error::uncanonical(
                "a JSON integer beyond 64 bits would be rounded in the proof; send it as a string",
            )),
        }
    }

    pub(crate) fn refuse_in_strict(self, broken: bool, rule: &'static str) -> Result<()> {
        if broken && self == Self::Strict {
            return Err(Error::new(ErrorCode::ModeViolation, rule));
        }
        Ok(())
    }
}

/// Refuses text that the proof would not cover. A binding drops a `#` fragment, and leading or
/// trailing white space, including Unicode white space.
fn refuse_hidden_text(text: &str, what: &str) -> Result<()> {
    if text.trim().len() != text.len() {
        return Err(Error::uncanonical(format!(
            "the {what} starts or ends with white space, which the proof would not cover; \
             percent-encode it"
        )));
    }
    refuse_fragment(text, what)
}

fn refuse_fragment(text: &str, what: &str) -> Result<()> {
    if text.bytes().any(|byte| byte == b'#') {
        return Err(Error::uncanonical(format!(
            "the {what} has a raw #, after which the proof would cover nothing; write it as %23"
        )));
    }
    Ok(())
}

impl FromStr for Mode {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        [Self::Minimal, Self::Balanced, Self::Strict]
            .into_iter()
            .find(|mode| mode.as_str() == name)
            .ok_or_else(|| Error::invalid("the mode must be minimal, balanced or strict"))
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
