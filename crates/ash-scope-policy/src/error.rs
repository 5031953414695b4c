//! Why a policy could not be registered.

/// A mistake in a policy. Every variant names the pattern at fault.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum PolicyError {
    /// The pattern breaks the syntax.
    #[error("pattern {pattern:?} is malformed: {reason}")]
    #[non_exhaustive]
    Malformed {
        /// The pattern as given.
        pattern: String,
        /// What is wrong with it.
        reason: String,
    },
    /// Another pattern matches exactly the same requests.
    #[error("pattern {pattern:?} matches the same requests as {earlier:?}")]
    #[non_exhaustive]
    Duplicate {
        /// The pattern that was refused.
        pattern: String,
        /// The pattern that was registered earlier.
        earlier: String,
    },
    /// The fields are not a valid scope.
    #[error("the fields of {pattern:?} are invalid: {reason}")]
    #[non_exhaustive]
    Fields {
        /// The policy's pattern.
        pattern: String,
        /// What is wrong with them.
        reason: String,
    },
}
