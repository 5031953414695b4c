//! The endpoint that a context and a proof are tied to.

pub(crate) mod path;

use std::fmt;
use std::str::FromStr;

use crate::canonical::pairs::Pairs;
use crate::canonical::text::cut;
use crate::limits::{MAX_BINDING_BYTES, MAX_BODY_BYTES};
use crate::{Error, Result};

/// A longer path and query are refused before they are normalized. Normalizing can shorten them,
/// but no reasonable input shrinks to an eighth of its length.
const MAX_TARGET_BYTES: usize = 8 * MAX_BINDING_BYTES;

/// The endpoint that a context and its proof are tied to: a normalized method, path and query,
/// written as `METHOD|PATH|QUERY`.
///
/// ```
/// use ash_core::Binding;
///
/// let binding = Binding::new("get", "/api//users/", "z=3&a=1")?;
/// assert_eq!(binding.as_str(), "GET|/api/users|a=1&z=3");
/// assert_eq!(binding, Binding::from_url("GET", "https://example.com/api/users?z=3&a=1")?);
/// assert_eq!(binding, "GET /api/users?a=1&z=3".parse()?);
/// # Ok::<(), ash_core::Error>(())
/// ```
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Binding {
    text: Box<str>,
    /// The offsets in `text` at which the method and the path end. They are stored because route
    /// matching reads both parts many times for each request.
    method_end: u16,
    path_end: u16,
}

impl Binding {
    /// Normalizes a method, a path and a query. Pass the path and the query still percent-encoded.
    pub fn new(method: &str, path: &str, query: &str) -> Result<Self> {
        let method = method.trim();
        if method.is_empty() || !method.bytes().all(|b| matches!(b, b' '..=b'~') && b != b'|') {
            return Err(Error::invalid(
                "the method must be ASCII text without control characters or |",
            ));
        }
        if path.len() + query.len() > MAX_TARGET_BYTES {
            return Err(too_long());
        }
        let path = path::normalize(path)?;
        let query = match query.trim() {
            "" => String::new(),
            query => Pairs::parse(query)?.into_canonical(MAX_BODY_BYTES)?,
        };
        let mut binding = [method, "|", &path, "|", &query].concat();
        if let Some(method) = binding.get_mut(..method.len()) {
            method.make_ascii_uppercase();
        }
        Self::within_limit(binding)
    }

    /// Normalizes a method and a URL, which is absolute or starts at the path.
    pub fn from_url(method: &str, url: &str) -> Result<Self> {
        let (path, query) = split_url(url.trim());
        Self::new(method, path, query)
    }

    /// Takes a binding exactly as it was stored, or as another implementation wrote it.
    ///
    /// Nothing is normalized, so a binding that is not in normal form matches no request.
    pub fn verbatim(binding: &str) -> Result<Self> {
        if binding.is_empty() || binding.bytes().any(|byte| byte.is_ascii_control()) {
            return Err(Error::invalid("the binding is empty or has a control character"));
        }
        Self::within_limit(binding.to_owned())
    }

    /// The whole binding, as it is signed.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The method, in upper case.
    pub fn method(&self) -> &str {
        self.part(0, self.method_end.into())
    }

    /// The normalized, percent-encoded path.
    pub fn path(&self) -> &str {
        self.part(usize::from(self.method_end) + 1, self.path_end.into())
    }

    /// The canonical query, which may be empty.
    pub fn query(&self) -> &str {
        self.part(usize::from(self.path_end) + 1, self.text.len())
    }

    /// A part is empty if a verbatim binding ends before it.
    fn part(&self, start: usize, end: usize) -> &str {
        self.text.get(start..end).unwrap_or_default()
    }

    fn within_limit(binding: String) -> Result<Self> {
        if binding.len() > MAX_BINDING_BYTES {
            return Err(too_long());
        }
        let (method, rest) = cut(&binding, b'|');
        let path_end = method.len() + 1 + cut(rest, b'|').0.len();
        let offset = |at| u16::try_from(at).map_err(|_| too_long());
        Ok(Self {
            method_end: offset(method.len())?,
            path_end: offset(path_end)?,
            text: binding.into(),
        })
    }
}

/// Normalizes `METHOD|PATH|QUERY` or `METHOD /path?query`.
impl FromStr for Binding {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        match text.find(['|', ' ']).and_then(|at| text.split_at_checked(at)) {
            Some((method, rest)) => match rest.strip_prefix('|') {
                Some(rest) => {
                    let (path, query) = rest.split_once('|').unwrap_or((rest, ""));
                    Self::new(method, path, query)
                }
                None => Self::from_url(method, rest),
            },
            None => Err(Error::invalid("write a binding as METHOD|/path|query or METHOD /path")),
        }
    }
}

impl fmt::Display for Binding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl fmt::Debug for Binding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Binding").field(&self.text).finish()
    }
}

fn too_long() -> Error {
    Error::invalid(format!(
        "the method, path and query are over the limit of {MAX_BINDING_BYTES} bytes"
    ))
}

/// The path and query of a URL.
fn split_url(url: &str) -> (&str, &str) {
    let url = url.split_once('#').map_or(url, |(before, _)| before);
    let (location, query) = url.split_once('?').unwrap_or((url, ""));
    let path = match location.split_once("://") {
        Some((scheme, rest)) if !scheme.contains('/') => {
            rest.find('/').and_then(|slash| rest.get(slash..)).unwrap_or("/")
        }
        _ => location,
    };
    (path, query)
}
