//! The body of a request to the context route.

use ash_core::{Binding, ErrorCode};
use serde::Deserialize;

use crate::draft::Draft;
use crate::response::Refusal;

pub(super) struct Asked {
    pub(super) draft: Draft,
    pub(super) wants_book: bool,
}

/// The JSON of a context request. Unknown keys are ignored: older clients ask for a lifetime or
/// mode, but only the server may choose those.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Fields {
    method: Option<String>,
    path: Option<String>,
    query: Option<String>,
    binding: Option<String>,
    previous_context_id: Option<String>,
    /// `true` asks for a book. Any other value is ignored, because older clients may use this key
    /// for something else.
    #[serde(default)]
    book: serde_json::Value,
}

impl Asked {
    pub(super) fn parse(json: &[u8]) -> Result<Self, Refusal> {
        let invalid = |why: &str| {
            let expected =
                r#"send a JSON object with the strings "method" and "path", or "binding""#;
            Refusal::new(ErrorCode::Validation, format!("the context request {why}; {expected}"))
        };
        if json.starts_with(b"\xEF\xBB\xBF") {
            return Err(invalid("starts with a byte-order mark"));
        }
        // Require an object. serde would also accept an array of the fields in order.
        if !json.trim_ascii_start().starts_with(b"{") {
            return Err(invalid("is not a JSON object"));
        }
        // Report only the position, because serde_json's own message can quote the body.
        let asked: Fields = serde_json::from_slice(json).map_err(|error| {
            invalid(&format!("is malformed at line {} column {}", error.line(), error.column()))
        })?;

        let query = asked.query.as_deref().unwrap_or_default();
        let binding = match (&asked.method, &asked.path, &asked.binding) {
            (Some(method), Some(path), None) => match path.split_once('?') {
                None => Binding::new(method, path, query)?,
                Some(_) if query.is_empty() && path.starts_with('/') => {
                    Binding::from_url(method, path)?
                }
                Some(_) => {
                    return Err(invalid(
                        "has a second query, or a path that does not start with /",
                    ));
                }
            },
            (None, None, Some(binding)) if query.is_empty() => binding.parse()?,
            (.., Some(_)) => return Err(invalid("names its endpoint twice")),
            _ => return Err(invalid("does not name an endpoint")),
        };
        let previous = asked.previous_context_id.map(|id| id.parse()).transpose()?;
        Ok(Self { draft: Draft { previous, ..binding.into() }, wants_book: asked.book == true })
    }
}
