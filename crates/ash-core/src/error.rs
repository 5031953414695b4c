//! The error type, and the error codes that are sent to clients.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;

/// Why a request or a value was refused: an [`ErrorCode`] for programs and a message for people.
///
/// Messages made by this crate are safe to log and to send to the client: they hold no nonce,
/// secret, expected proof or body content.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{code}: {message}")]
pub struct Error {
    code: ErrorCode,
    message: Cow<'static, str>,
}

impl Error {
    /// An error with a message that names the cause.
    #[cold]
    pub fn new(code: ErrorCode, message: impl Into<Cow<'static, str>>) -> Self {
        Self { code, message: message.into() }
    }

    /// The kind of error.
    pub fn code(&self) -> ErrorCode {
        self.code
    }

    /// What went wrong and, where possible, how to fix it.
    pub fn message(&self) -> &str {
        &self.message
    }

    pub(crate) fn invalid(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(ErrorCode::Validation, message)
    }

    pub(crate) fn unsupported(message: &'static str) -> Self {
        Self::new(ErrorCode::UnsupportedContentType, message)
    }

    pub(crate) fn uncanonical(message: impl Into<Cow<'static, str>>) -> Self {
        Self::new(ErrorCode::Canonicalization, message)
    }
}

macro_rules! error_codes {
    ($($(#[$doc:meta])* $variant:ident = $status:literal $name:literal,)*) => {
        /// The specification's 15 error codes, then two that only the context route sends.
        ///
        /// ```
        /// let code: ash_core::ErrorCode = "ASH_CTX_ALREADY_USED".parse()?;
        /// assert_eq!((code.status(), code.is_retryable()), (452, true));
        /// # Ok::<(), ash_core::Error>(())
        /// ```
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum ErrorCode {
            $($(#[$doc])* $variant,)*
        }

        impl ErrorCode {
            /// The name on the wire, such as `ASH_PROOF_INVALID`.
            pub const fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// The HTTP status.
            pub const fn status(self) -> u16 {
                match self {
                    $(Self::$variant => $status,)*
                }
            }
        }

        impl FromStr for ErrorCode {
            type Err = Error;

            fn from_str(name: &str) -> Result<Self, Error> {
                match name {
                    $($name => Ok(Self::$variant),)*
                    _ => Err(Error::invalid("not an ASH error code")),
                }
            }
        }
    };
}

error_codes! {
    /// The store does not know the context.
    ContextNotFound = 450 "ASH_CTX_NOT_FOUND",
    /// The context has outlived its lifetime.
    ContextExpired = 451 "ASH_CTX_EXPIRED",
    /// The context was already used. The request is a replay or a retry.
    ContextAlreadyUsed = 452 "ASH_CTX_ALREADY_USED",
    /// The proof does not match the request.
    ProofInvalid = 460 "ASH_PROOF_INVALID",
    /// The context belongs to another endpoint, address or user.
    BindingMismatch = 461 "ASH_BINDING_MISMATCH",
    /// The proof does not cover the scope that the server expects.
    ScopeMismatch = 473 "ASH_SCOPE_MISMATCH",
    /// The request is not chained to the earlier request that it must follow.
    ChainBroken = 474 "ASH_CHAIN_BROKEN",
    /// The body lacks a field of the scope.
    ScopedFieldMissing = 475 "ASH_SCOPED_FIELD_MISSING",
    /// The timestamp is malformed, too old or in the future.
    TimestampInvalid = 482 "ASH_TIMESTAMP_INVALID",
    /// A required header is absent.
    ProofMissing = 483 "ASH_PROOF_MISSING",
    /// The body or query is malformed, ambiguous or too large.
    Canonicalization = 484 "ASH_CANONICALIZATION_ERROR",
    /// An input other than the body or query, such as a header or the path, is malformed.
    Validation = 485 "ASH_VALIDATION_ERROR",
    /// The request breaks a rule of the context's mode.
    ModeViolation = 486 "ASH_MODE_VIOLATION",
    /// The body's type or encoding cannot be verified.
    UnsupportedContentType = 415 "ASH_UNSUPPORTED_CONTENT_TYPE",
    /// The server or its store failed.
    Internal = 500 "ASH_INTERNAL_ERROR",
    /// Too many contexts were asked for.
    RateLimited = 429 "ASH_RATE_LIMITED",
    /// The application declined to issue a context.
    Forbidden = 403 "ASH_FORBIDDEN",
}

impl ErrorCode {
    /// Whether the specification lists this code as retryable. [`Self::RateLimited`] also counts.
    ///
    /// That does not make a retry harmless: after [`Self::ContextAlreadyUsed`] the handler may
    /// have run.
    pub const fn is_retryable(self) -> bool {
        matches!(
            self,
            Self::TimestampInvalid | Self::Internal | Self::ContextAlreadyUsed | Self::RateLimited
        )
    }
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
