//! What came of one copy of a request.

use std::error::Error as _;
use std::{io, iter};

use reqwest::{Response, StatusCode};

use crate::refusal::is_verified;
use crate::{Delivery, Error, Refusal};

#[derive(Clone, Copy)]
pub(super) enum Outcome<'a> {
    /// The handler's response, or its kept answer. The server adds `x-ash-verified` only to error
    /// responses, so any 2xx counts.
    Handled,
    /// The refusal that the server kept as the answer to the copy that spent the context.
    KeptRefusal(&'a Refusal),
    Refused(&'a Refusal),
    /// A redirect, or an error without `x-ash-verified`. That comes from a gateway, an outer layer,
    /// or a server that never sends the header.
    Unmarked(StatusCode),
    NotConnected,
    Broken,
    /// The caller's timeout or the retry deadline has passed.
    TimedOut,
}

impl<'a> Outcome<'a> {
    pub(super) fn of(result: &'a Result<Response, Error>) -> Self {
        result.as_ref().map_or_else(Self::of_error, Self::of_response)
    }

    pub(super) fn of_error(error: &'a Error) -> Self {
        match error {
            Error::NoContext { response, .. } => Self::of_response(response),
            Error::Http(error) if error.is_connect() || error.is_builder() => Self::NotConnected,
            Error::Http(error) if is_callers_timeout(error) => Self::TimedOut,
            Error::Unsettled => Self::TimedOut,
            _ => Self::Broken,
        }
    }

    fn of_response(response: &'a Response) -> Self {
        let is_replayed = Delivery::of(response).is_some_and(Delivery::is_replayed);
        match Refusal::of(response) {
            Some(refusal) if is_replayed => Self::KeptRefusal(refusal),
            Some(refusal) => Self::Refused(refusal),
            None if is_replayed || is_verified(response) => Self::Handled,
            None if response.status().is_success() => Self::Handled,
            None => Self::Unmarked(response.status()),
        }
    }

    pub(super) fn refusal(self) -> Option<&'a Refusal> {
        match self {
            Self::KeptRefusal(refusal) | Self::Refused(refusal) => Some(refusal),
            _ => None,
        }
    }

    pub(super) fn is_redirect(self) -> bool {
        matches!(self, Self::Unmarked(status) if status.as_u16() < 400)
    }

    /// Whether an outer layer rejected the request with a 4xx that is not transient, such as 401,
    /// 403 or 404.
    pub(super) fn is_turned_away(self) -> bool {
        matches!(self, Self::Unmarked(status)
            if status.is_client_error() && !matches!(status.as_u16(), 408 | 429))
    }
}

/// Whether the error is a timeout that the caller set, on the request or on the HTTP client.
///
/// `is_timeout` alone is not enough: it is also true when the kernel or an HTTP/2 ping detects a
/// dead connection. That error's source is an I/O error, or a hyper error with a source of its own.
/// The source of an error from reqwest's own timers is neither.
fn is_callers_timeout(error: &reqwest::Error) -> bool {
    iter::successors(error.source(), |&cause| cause.source())
        .filter_map(|cause| cause.downcast_ref::<reqwest::Error>())
        .chain([error])
        .filter(|error| error.is_timeout())
        .filter_map(reqwest::Error::source)
        .any(|cause| !cause.is::<io::Error>() && cause.source().is_none())
}
