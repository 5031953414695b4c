//! Which canonical form a body takes, by its headers.

use super::charset::Charset;
use crate::headers::{is, is_named};
use crate::{Body, Error, Result};

pub(super) const JSON: &str = "application/json";
pub(super) const FORM: &str = "application/x-www-form-urlencoded";

/// Media types that end in `+json` but are not JSON text: each message has a binary frame around
/// it.
const FRAMED: [&str; 4] = [
    "application/connect+json",
    "application/grpc+json",
    "application/grpc-web+json",
    "application/grpc-web-text+json",
];

/// Whether a body is JSON, a form or raw bytes, according to the request's headers.
///
/// ```
/// use ash_core::BodyKind;
///
/// let kind = BodyKind::from_headers([("Content-Type", "application/ld+json; charset=UTF-8")])?;
/// assert_eq!(kind, BodyKind::Json);
/// # Ok::<(), ash_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum BodyKind {
    /// `application/json`, or any type that ends in `+json` except gRPC and Connect streams.
    Json,
    /// `application/x-www-form-urlencoded`.
    Form,
    /// Any other type, or none.
    Raw,
}

impl BodyKind {
    /// Reads `Content-Type` and `Content-Encoding` for a body that is not empty.
    ///
    /// Refuses headers that could make a handler decode the body differently from the verifier.
    /// That includes JSON or a form in any charset but UTF-8. If you have the body, prefer
    /// [`BodyFormat`], which also accepts an ASCII body labelled as ISO-8859-1 or similar.
    pub fn from_headers(
        headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
    ) -> Result<Self> {
        let BodyFormat { kind, charset } = BodyFormat::from_headers(headers)?;
        charset.require_utf8().map(|()| kind)
    }

    /// Wraps bytes in the [`Body`] variant for this kind.
    pub fn with(self, bytes: &[u8]) -> Body<'_> {
        match self {
            Self::Json => Body::Json(bytes),
            Self::Form => Body::Form(bytes),
            Self::Raw => Body::Raw(bytes),
        }
    }

    fn of_media_type(media_type: &[u8]) -> Result<Self> {
        let has_json_suffix = media_type.last_chunk::<5>().is_some_and(|end| is(end, "+json"));
        let starts_with =
            |start: &str| media_type.get(..start.len()).is_some_and(|text| is(text, start));
        if is(media_type, FORM) {
            Ok(Self::Form)
        } else if starts_with(FORM) || (starts_with("multipart/") && has_json_suffix) {
            // Frameworks' form extractors match only the start of the type, so they would parse
            // this body as a form although the verifier does not.
            Err(Error::unsupported("the Content-Type could be read as a form or as something else"))
        } else if FRAMED.iter().any(|framed| is(media_type, framed)) {
            Ok(Self::Raw)
        } else if is(media_type, JSON) || has_json_suffix {
            Ok(Self::Json)
        } else {
            Ok(Self::Raw)
        }
    }
}

/// A body's kind and charset, as a request's headers give them.
///
/// Some clients label every body as ISO-8859-1. That does no harm while the body is ASCII, which
/// reads the same in UTF-8.
///
/// ```
/// use ash_core::{BodyFormat, BodyKind};
///
/// let format = BodyFormat::from_headers([("content-type", "application/json; charset=ISO-8859-1")])?;
/// assert_eq!(format.check(br#""tea""#)?, BodyKind::Json);
/// assert!(format.check(r#""café""#.as_bytes()).is_err());
/// # Ok::<(), ash_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BodyFormat {
    kind: BodyKind,
    charset: Charset,
}

impl BodyFormat {
    /// Reads `Content-Type` and `Content-Encoding` for a body that is not empty.
    ///
    /// Refuses headers that rule out verification whatever the body is, such as a
    /// `Content-Encoding` or an unsupported charset.
    pub fn from_headers(
        headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
    ) -> Result<Self> {
        let mut format = None;
        for (name, value) in headers {
            let (name, value) = (name.as_ref(), value.as_ref());
            if is_named(name, "content-type") {
                if format.replace(Self::parse(value)?).is_some() {
                    return Err(Error::unsupported("the request has more than one Content-Type"));
                }
            } else if is_named(name, "content-encoding") && !is(value, "identity") {
                return Err(Error::unsupported(
                    "a body with a Content-Encoding cannot be verified",
                ));
            }
        }
        Ok(format.unwrap_or(Self { kind: BodyKind::Raw, charset: Charset::Utf8 }))
    }

    /// Whether the body is neither JSON nor a form.
    pub fn is_raw(self) -> bool {
        self.kind == BodyKind::Raw
    }

    /// Checks the body against the charset, and returns its kind. Fails if the body decodes to
    /// different text in the declared charset than in UTF-8, which is what the proof covers.
    pub fn check(self, body: &[u8]) -> Result<BodyKind> {
        self.charset.check(self.kind.with(body)).map(|()| self.kind)
    }

    fn parse(content_type: &[u8]) -> Result<Self> {
        if content_type == JSON.as_bytes() {
            return Ok(Self { kind: BodyKind::Json, charset: Charset::Utf8 });
        }
        let mut parts = content_type.split(|&byte| byte == b';');
        let kind = BodyKind::of_media_type(parts.next().unwrap_or_default().trim_ascii())?;
        // Raw bytes are hashed as they are, whatever text they stand for.
        let charset = if kind == BodyKind::Raw { Charset::Utf8 } else { Charset::among(parts)? };
        Ok(Self { kind, charset })
    }
}
