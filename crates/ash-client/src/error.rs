//! Why a call failed.

use std::fmt;

use crate::{ContextId, ErrorCode, Refusal};

/// Why a call ended without a response from the server's handler.
///
/// The handler may have run all the same, so check [`may_have_run`](Self::may_have_run) before you
/// retry. An error status from the handler itself is not an `Error`: it is returned as a response.
#[derive(thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// ASH on the server refused the request, or refused to issue a context for it.
    #[error("the server refused: {0}")]
    Refused(Refusal),
    /// The context route answered with neither a context nor an ASH refusal.
    #[error(
        "the context route {path} answered {status} without a context; check its URL and the credentials"
    )]
    #[non_exhaustive]
    NoContext {
        /// The status of its response.
        status: reqwest::StatusCode,
        /// The path of the context route.
        path: String,
        /// The context route's response, with its body.
        response: Box<reqwest::Response>,
    },
    /// The request cannot be signed as it is. It was not sent.
    #[error("cannot sign the request: {0}")]
    Unsignable(#[from] ash_core::Error),
    /// An HTTP request failed, for example with a connection error or a timeout.
    #[error(transparent)]
    Http(#[from] reqwest::Error),
    /// The call may have run, and there is no more specific error. Either it continued an earlier
    /// attempt and could not learn that attempt's result, or its time for retries ran out while a
    /// request was in flight.
    #[error("the call may have run, and its answer could not be fetched")]
    Unsettled,
    /// Other middleware failed.
    #[cfg(feature = "middleware")]
    #[error(transparent)]
    Middleware(reqwest_middleware::Error),
}

impl Error {
    /// The code of a refusal by the server.
    pub fn code(&self) -> Option<ErrorCode> {
        match self {
            Self::Refused(refusal) => Some(refusal.code()),
            _ => None,
        }
    }

    /// The id of the context that the call was signed with. Use it to find the call in the server's
    /// log.
    ///
    /// It is `None` if no signed request was sent. It is also `None` for [`Error::Unsettled`],
    /// which carries no data. If that call continued an earlier attempt, the earlier error has the
    /// id.
    pub fn context_id(&self) -> Option<ContextId> {
        self.verdict()?.context_id
    }

    /// What the context route answered in place of a context.
    pub(crate) fn response(&self) -> Option<&reqwest::Response> {
        match self {
            Self::NoContext { response, .. } => Some(response),
            _ => None,
        }
    }

    pub(crate) fn unsignable(message: &'static str) -> Self {
        ash_core::Error::new(ErrorCode::Validation, message).into()
    }
}

/// Leaves the context route's response out, since its headers may set a cookie.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(refusal) => f.debug_tuple("Refused").field(refusal).finish(),
            Self::NoContext { status, path, .. } => f
                .debug_struct("NoContext")
                .field("status", status)
                .field("path", path)
                .finish_non_exhaustive(),
            Self::Unsignable(error) => f.debug_tuple("Unsignable").field(error).finish(),
            Self::Http(error) => f.debug_tuple("Http").field(error).finish(),
            Self::Unsettled => f.write_str("Unsettled"),
            #[cfg(feature = "middleware")]
            Self::Middleware(error) => f.debug_tuple("Middleware").field(error).finish(),
        }
    }
}
