//! Why a server could not be built.

use ash_scope_policy::PolicyError;

/// A mistake in the settings, found at start-up.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// An option or environment variable has a value that it cannot take.
    #[error("{name} must be {expected}")]
    #[non_exhaustive]
    Invalid {
        /// The name of the builder's method or the environment variable.
        name: &'static str,
        /// A description of the valid values.
        expected: &'static str,
    },
    /// A route pattern is malformed.
    #[error(transparent)]
    Pattern(#[from] PolicyError),
    /// Two policies name the same route, under different gateway prefixes, and their requirements
    /// differ.
    #[error(
        "the policies {one:?} and {other:?} name the same route under different prefixes, but \
         differ; keep one"
    )]
    #[non_exhaustive]
    ConflictingPolicies {
        /// One policy's pattern.
        one: String,
        /// The other policy's pattern.
        other: String,
    },
    /// Books are turned on, but the store does not implement the methods for them.
    #[error(
        "this store does not keep books; leave out the `books` option, or implement \
         `Store::keeps_books` and the methods that it names"
    )]
    StoreWithoutBooks,
    /// Kept answers are turned on, but the store does not implement the methods for them.
    #[error(
        "this store does not keep answers; leave out the `keep_answers` option, or implement \
         `Store::keeps_answers` and the methods that it names"
    )]
    StoreWithoutAnswers,
    /// `bind_headers` was given an invalid header name, or a header that differs between a request
    /// and its context request, such as `content-type`.
    #[error(
        "bind_headers cannot take {name:?}: it is not the name of a header that clients also send \
         to the context route"
    )]
    #[non_exhaustive]
    UnbindableHeader {
        /// The name, in lower case.
        name: String,
    },
}
