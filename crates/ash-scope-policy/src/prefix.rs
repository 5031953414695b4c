//! Adds or removes a pattern's path prefix. `ash-server` uses this for servers behind a gateway.

use crate::Pattern;
use crate::pattern::{Segment, segments};

/// Each prefix is a normalized path, such as `/v1`, as [`Binding::path`](ash_core::Binding::path)
/// gives it.
///
/// ```
/// let pattern: ash_scope_policy::Pattern = "PUT /v1/orders/{id}".parse()?;
/// assert!(pattern.starts_with("/v1"));
/// let below = pattern.below("/v1").unwrap();
/// assert_eq!(below.as_str(), "PUT /orders/:id");
/// assert_eq!(below.under("/v2").as_str(), "PUT /v2/orders/:id");
/// # Ok::<(), ash_scope_policy::PolicyError>(())
/// ```
#[doc(hidden)]
impl Pattern {
    /// Whether the pattern starts with this literal prefix. Parameters and wildcards do not count.
    pub fn starts_with(&self, prefix: &str) -> bool {
        let mut own = self.segments.iter();
        segments(prefix).all(|text| matches!(own.next(), Some(Segment::Exact(own)) if own == text))
    }

    /// The pattern with a prefix removed: it matches a path if `self` matches the prefix followed
    /// by that path. `None` if `self` matches nothing under the prefix.
    pub fn below(&self, prefix: &str) -> Option<Self> {
        let mut rest = self.segments.as_slice();
        for text in segments(prefix) {
            rest = match rest {
                [Segment::Rest, ..] => break,
                [Segment::Exact(exact), after @ ..] if exact == text => after,
                [Segment::Parameter(_) | Segment::Wildcard, after @ ..] => after,
                [Segment::Exact(_), ..] | [] => return None,
            };
        }
        Some(Self::from_parts(&self.method, rest.to_vec()))
    }

    /// The pattern with a prefix added, which may be empty. Parameters are written as `:name`.
    #[must_use]
    pub fn under(&self, prefix: &str) -> Self {
        let prefix = segments(prefix).map(|text| Segment::Exact(text.to_owned()));
        Self::from_parts(&self.method, prefix.chain(self.segments.iter().cloned()).collect())
    }
}
