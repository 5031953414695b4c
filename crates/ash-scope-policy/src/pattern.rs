//! The syntax of a route pattern.

use std::fmt;
use std::str::FromStr;

use ash_core::Binding;

use crate::PolicyError;

/// A set of routes, written as `METHOD /path`.
///
/// - The method `*`, also written `ANY` or `ALL`, is any method. `GET` also stands for `HEAD`, as it does in routers.
/// - `:name` or `{name}` is one segment, which is captured.
/// - `*` is one segment or, when last, the rest of the path, even if that is empty.
///
/// A pattern is matched against the normalized path of a [`Binding`].
///
/// ```
/// let pattern: ash_scope_policy::Pattern = "* /files/café/*".parse()?;
/// assert!(pattern.matches(&"GET /files/cafe%CC%81/a/b".parse()?));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Pattern {
    text: String,
    pub(crate) method: String,
    pub(crate) segments: Vec<Segment>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Segment {
    Exact(String),
    Parameter(String),
    Wildcard,
    Rest,
}

impl Pattern {
    /// Whether a request to this endpoint is among the pattern's routes.
    pub fn matches(&self, binding: &Binding) -> bool {
        self.matches_method(binding) && self.matches_path(segments(binding.path()))
    }

    /// Whether the pattern does not match a request, but would if the first one to four segments of
    /// the path were removed. `ash-server` uses this to detect a pattern that lacks a router's
    /// prefix.
    ///
    /// ```
    /// let pattern: ash_scope_policy::Pattern = "POST /orders/:id".parse()?;
    /// assert!(pattern.matches_only_a_tail_of(&"POST /api/v2/orders/7".parse()?));
    /// assert!(!pattern.matches_only_a_tail_of(&"POST /orders/7".parse()?));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[doc(hidden)]
    pub fn matches_only_a_tail_of(&self, binding: &Binding) -> bool {
        const MAX_PREFIX_SEGMENTS: usize = 4;
        // Fast path: the server calls this for every rule on every request, and most paths are too
        // short to hold both a prefix and the pattern.
        let needed =
            self.segments.len() - usize::from(self.segments.last() == Some(&Segment::Rest));
        if binding.path().bytes().filter(|&byte| byte == b'/').count() <= needed {
            return false;
        }
        // A pattern with no literal segment matches the end of any path, so a match would not
        // suggest a missing prefix.
        let Some(Segment::Exact(word)) =
            self.segments.iter().find(|own| matches!(own, Segment::Exact(_)))
        else {
            return false;
        };
        let path = segments(binding.path());
        path.clone().skip(1).any(|segment| segment == word)
            && self.matches_method(binding)
            && !self.matches_path(path.clone())
            && (1..=MAX_PREFIX_SEGMENTS).any(|prefix| self.matches_path(path.clone().skip(prefix)))
    }

    fn matches_method(&self, binding: &Binding) -> bool {
        methods(binding.method()).any(|method| method == self.method)
    }

    fn matches_path<'p>(&self, mut path: impl Iterator<Item = &'p str>) -> bool {
        self.segments.iter().all(|segment| match segment {
            Segment::Exact(exact) => path.next() == Some(exact),
            Segment::Parameter(_) | Segment::Wildcard => path.next().is_some(),
            Segment::Rest => true,
        }) && (self.segments.last() == Some(&Segment::Rest) || path.next().is_none())
    }

    /// The pattern as it was written.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The method in upper case, or `*`.
    pub fn method(&self) -> &str {
        &self.method
    }

    pub(crate) fn from_parts(method: &str, segments: Vec<Segment>) -> Self {
        let path: Vec<_> = segments.iter().map(Segment::spelling).collect();
        Self { text: format!("{method} /{}", path.join("/")), method: method.to_owned(), segments }
    }

    fn parse(text: &str) -> Result<Self, String> {
        let (method, path) = text.trim().split_once(' ').ok_or("write it as METHOD /path")?;
        if method != "*" && !method.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'-') {
            return Err("the method must be a word or *".into());
        }
        let path = path.trim_start();
        if !path.starts_with('/') {
            return Err("the path must start with /".into());
        }

        let mut parsed = Vec::new();
        for text in segments(path) {
            let segment = Segment::parse(text)?;
            if matches!(segment, Segment::Parameter(_)) && parsed.contains(&segment) {
                return Err(format!("the parameter {text} occurs twice"));
            }
            parsed.push(segment);
        }
        if let Some(last @ Segment::Wildcard) = parsed.last_mut() {
            *last = Segment::Rest;
        }
        // Routers and gateways use `ANY` and `ALL` to mean any method. Treated as literal methods,
        // they would match no request, and the rule would silently never apply.
        let method = match method.to_ascii_uppercase().as_str() {
            "ANY" | "ALL" => "*".to_owned(),
            method => method.to_owned(),
        };
        Ok(Self { text: text.to_owned(), method, segments: parsed })
    }
}

impl Segment {
    /// The text that parses as this segment.
    fn spelling(&self) -> String {
        match self {
            Self::Exact(text) => {
                let text = text.replace('*', "%2A");
                text.strip_prefix(':').map_or_else(|| text.clone(), |rest| format!("%3A{rest}"))
            }
            Self::Parameter(name) => format!(":{name}"),
            Self::Wildcard | Self::Rest => "*".to_owned(),
        }
    }

    fn parse(text: &str) -> Result<Self, String> {
        if text == "*" {
            return Ok(Self::Wildcard);
        }
        if let Some(name) =
            text.strip_prefix(':').or_else(|| text.strip_prefix('{')?.strip_suffix('}'))
        {
            if name.is_empty() || !name.chars().all(|c| c.is_alphanumeric() || c == '_') {
                return Err(
                    "a parameter's name is letters, digits and _; the rest of a path is *".into()
                );
            }
            return Ok(Self::Parameter(name.to_owned()));
        }
        if text.contains(['*', '{', '}']) {
            return Err("a parameter or * must be a whole segment".into());
        }
        if text.contains(['?', '#']) || text.contains(char::is_whitespace) {
            return Err("it has a query, a fragment or white space".into());
        }
        // Normalize the segment between two dummy segments. If normalizing removes or splits it,
        // the result no longer has three segments.
        let binding = Binding::new("GET", &format!("/a/{text}/b"), "");
        let binding = binding.map_err(|error| error.message().to_owned())?;
        match segments(binding.path()).collect::<Vec<_>>()[..] {
            ["a", normal, "b"] if !text.to_ascii_uppercase().contains("%2F") => {
                Ok(Self::Exact(normal.to_owned()))
            }
            _ => Err("it has a dot segment or an encoded slash".into()),
        }
    }
}

impl FromStr for Pattern {
    type Err = PolicyError;

    fn from_str(text: &str) -> Result<Self, PolicyError> {
        Self::parse(text)
            .map_err(|reason| PolicyError::Malformed { pattern: text.to_owned(), reason })
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

pub(crate) fn segments(path: &str) -> impl Iterator<Item = &str> + Clone {
    // On short text, this is quicker than `str::split`.
    let mut rest = path;
    std::iter::from_fn(move || {
        let start = rest.bytes().position(|byte| byte != b'/')?;
        let segment = rest.get(start..)?;
        let end = segment.bytes().position(|byte| byte == b'/').unwrap_or(segment.len());
        rest = segment.get(end..)?;
        segment.get(..end)
    })
}

/// The pattern methods that match a request with this method, most specific first.
pub(crate) fn methods(method: &str) -> impl Iterator<Item = &str> {
    [Some(method), (method == "HEAD").then_some("GET"), Some("*")].into_iter().flatten()
}
