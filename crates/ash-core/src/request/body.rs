//! A body, and the hashes that each kind of proof takes from it.

use std::borrow::Cow;
use std::fmt;

use super::content_type::{FORM, JSON};
use crate::canonical::pairs::Pairs;
use crate::canonical::{check_size, json, text};
use crate::prove::Statement;
use crate::scope::Selection;
use crate::{BodyHash, ChainHash, Mode, Result, Scope};

/// A request body as it is sent, with its format. A variant with no bytes is treated as
/// [`Body::Empty`].
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Body<'a> {
    /// No body.
    Empty,
    /// JSON text.
    Json(&'a [u8]),
    /// An `application/x-www-form-urlencoded` form.
    Form(&'a [u8]),
    /// Bytes that are hashed as they are.
    Raw(&'a [u8]),
}

impl<'a> Body<'a> {
    /// The bytes as sent.
    pub fn as_bytes(&self) -> &'a [u8] {
        match self {
            Self::Empty => &[],
            Self::Json(bytes) | Self::Form(bytes) | Self::Raw(bytes) => bytes,
        }
    }

    /// A `Content-Type` under which a server reads the body as this variant.
    pub fn content_type(&self) -> Option<&'static str> {
        match self {
            Self::Empty => None,
            Self::Json(_) => Some(JSON),
            Self::Form(_) => Some(FORM),
            Self::Raw(_) => Some("application/octet-stream"),
        }
    }

    /// Converts the body to its canonical form. If `mode` is given, this also refuses a body that
    /// is ambiguous in that mode.
    pub(crate) fn canonicalize(
        self,
        mode: Option<Mode>,
        limit: usize,
    ) -> Result<CanonicalBody<'a>> {
        let bytes = match self {
            Self::Json(input) if !input.is_empty() => {
                let canonical = json::canonicalize(input, limit)?;
                mode.map_or(Ok(()), |mode| mode.check_json(canonical.loss))?;
                return Ok(CanonicalBody { bytes: canonical.bytes.into(), is_json: true });
            }
            Self::Form(input) => {
                let form = text::decode(input, limit)?;
                mode.map_or(Ok(()), |mode| mode.check_form(form))?;
                Pairs::parse(form)?.into_canonical(limit)?.into_bytes().into()
            }
            _ => check_size(self.as_bytes().len(), limit).map(|()| self.as_bytes().into())?,
        };
        Ok(CanonicalBody { bytes, is_json: false })
    }
}

/// Shows the size, not the content.
impl fmt::Debug for Body<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self {
            Self::Empty => return f.write_str("Empty"),
            Self::Json(_) => "Json",
            Self::Form(_) => "Form",
            Self::Raw(_) => "Raw",
        };
        write!(f, "{kind}({} bytes)", self.as_bytes().len())
    }
}

pub(crate) struct CanonicalBody<'a> {
    bytes: Cow<'a, [u8]>,
    is_json: bool,
}

impl CanonicalBody<'_> {
    #[cfg(feature = "v1")]
    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Whether a scope can apply to this body. It must be a JSON object, or empty, which counts as
    /// `{}`.
    pub(crate) fn has_fields(&self) -> bool {
        self.bytes.is_empty() || (self.is_json && self.bytes.starts_with(b"{"))
    }

    pub(crate) fn select<'a>(&'a self, scope: &'a Scope) -> Option<Selection<'a>> {
        scope.select(if self.is_json { &self.bytes } else { b"{}" })
    }

    /// The value of `x-ash-body-hash`, whatever the kind of proof.
    pub(crate) fn hash(&self) -> Result<BodyHash> {
        BodyHash::of(&self.bytes)
    }

    /// What a proof over the whole body signs. In a chain, an empty body counts as `{}`.
    pub(crate) fn whole(&self, hash: BodyHash, chain: Option<ChainHash>) -> Result<Statement> {
        let body =
            if chain.is_some() && self.bytes.is_empty() { BodyHash::of("{}")? } else { hash };
        Ok(Statement { body, scope: None, chain })
    }
}
