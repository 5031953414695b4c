//! The rules for one pattern.

use ash_core::Scope;
use serde::Deserialize;

use crate::{Pattern, PolicyError};

/// The rules for the routes that match one pattern: which fields the proof covers, and which
/// request must come first.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Entry")]
pub struct Policy {
    pattern: Pattern,
    scope: Scope,
    required: bool,
    predecessor: Option<Pattern>,
}

impl Policy {
    /// A policy that asks for a proof over the whole body. See [`Pattern`] for the syntax.
    pub fn new(pattern: &str) -> Result<Self, PolicyError> {
        Ok(Self {
            pattern: pattern.parse()?,
            scope: Scope::default(),
            required: false,
            predecessor: None,
        })
    }

    /// Accepts a proof over just these fields, as well as one over the whole body. With the former,
    /// the body's other fields are not protected.
    pub fn fields(
        self,
        fields: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, PolicyError> {
        let scope = Scope::new(fields).map_err(|error| self.bad_fields(error.message()))?;
        Ok(Self { scope, required: false, ..self })
    }

    /// Accepts only a proof over these fields, and refuses one over the whole body. The body's
    /// other fields are not protected.
    pub fn required_fields(
        self,
        fields: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<Self, PolicyError> {
        let policy = self.fields(fields)?;
        if policy.scope.is_empty() {
            return Err(policy.bad_fields("a required scope needs at least one field"));
        }
        Ok(Self { required: true, ..policy })
    }

    /// Requires a chain: each request must be chained to an earlier, accepted request whose route
    /// matches `pattern`.
    pub fn must_follow(self, pattern: &str) -> Result<Self, PolicyError> {
        Ok(Self { predecessor: Some(pattern.parse()?), ..self })
    }

    /// The same rules for another pattern. `ash-server` uses this to apply a gateway's prefix.
    #[must_use]
    #[doc(hidden)]
    pub fn with_pattern(self, pattern: Pattern) -> Self {
        Self { pattern, ..self }
    }

    /// The routes that the policy applies to.
    pub fn pattern(&self) -> &Pattern {
        &self.pattern
    }

    /// The fields that a scoped proof covers. An empty scope means the whole body.
    pub fn scope(&self) -> &Scope {
        &self.scope
    }

    /// Whether a proof over the whole body is refused.
    pub fn is_required(&self) -> bool {
        self.required
    }

    /// The pattern given to [`must_follow`](Self::must_follow), if any.
    pub fn predecessor(&self) -> Option<&Pattern> {
        self.predecessor.as_ref()
    }

    fn bad_fields(&self, reason: &str) -> PolicyError {
        PolicyError::Fields { pattern: self.pattern.to_string(), reason: reason.to_owned() }
    }
}

/// A policy in a config file.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Entry {
    pattern: String,
    #[serde(default)]
    fields: Vec<String>,
    #[serde(default)]
    required: bool,
    must_follow: Option<String>,
}

impl TryFrom<Entry> for Policy {
    type Error = PolicyError;

    fn try_from(entry: Entry) -> Result<Self, PolicyError> {
        let policy = Self::new(&entry.pattern)?;
        let policy = if entry.required {
            policy.required_fields(entry.fields)
        } else {
            policy.fields(entry.fields)
        }?;
        match entry.must_follow {
            Some(pattern) => policy.must_follow(&pattern),
            None => Ok(policy),
        }
    }
}
