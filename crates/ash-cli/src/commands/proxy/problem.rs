//! A response that the proxy makes itself. Its body is the JSON of a failed `ash request`.

use std::borrow::Cow;

use ash_core::{ContextId, Error, ErrorCode};
use axum::http::StatusCode;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, HeaderMap, HeaderValue,
    LOCATION, RETRY_AFTER,
};
use axum::response::Response;
use hyper::ext::ReasonPhrase;

use super::hop_by_hop;
use crate::output::Failure;

const ADVICE: &str = "retry it only if it has an idempotency key that the handler records";

/// What would happen if the caller sent its request to the proxy again.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Retry {
    Safe,
    /// The request is a write, and the proxy would sign the retry as a new call.
    MayRunTwice,
}

/// An error response that the proxy sends when it has no upstream response to forward.
pub(super) struct Problem(Box<Details>);

struct Details {
    status: StatusCode,
    failure: Failure,
    headers: HeaderMap,
    quotes_the_server: bool,
    is_lost_write: bool,
}

impl Problem {
    pub(super) fn new(status: StatusCode, failure: Failure) -> Self {
        let headers = HeaderMap::new();
        Self(Box::new(Details {
            status,
            failure,
            headers,
            quotes_the_server: false,
            is_lost_write: false,
        }))
    }

    /// The proxy refuses the request, and has sent nothing.
    pub(super) fn not_sent(
        status: StatusCode,
        code: ErrorCode,
        message: impl Into<Cow<'static, str>>,
    ) -> Self {
        Self::new(status, Failure::from(Error::new(code, message)).of_call(false, None))
    }

    /// The request cannot be signed. It gets the status that the server would have refused it with.
    pub(super) fn unsignable(failure: Failure) -> Self {
        Self::new(status_of(failure.status), failure)
    }

    /// The call ended without the handler's answer.
    ///
    /// The status is normally 502. But many tools retry a 502 automatically, so a write that may
    /// have run gets 452, which they do not retry.
    pub(super) fn no_answer(failure: Failure, retry: Retry) -> Self {
        if retry == Retry::Safe || failure.may_have_run == Some(false) {
            return Self::new(StatusCode::BAD_GATEWAY, failure);
        }
        let mut problem = Self::new(status_of(ErrorCode::ContextAlreadyUsed.status()), failure);
        problem.0.is_lost_write = true;
        problem
    }

    /// Keeps the message out of the log, since a server may quote the request in it.
    pub(super) fn quoting_the_server(mut self) -> Self {
        self.0.quotes_the_server = true;
        self
    }

    /// Copies the headers of the response that this replaces, such as CORS headers and a request
    /// id.
    pub(super) fn in_place_of(mut self, response: &reqwest::Response) -> Self {
        let headers = &mut self.0.headers;
        headers.clone_from(response.headers());
        hop_by_hop::remove(headers);
        for name in [CONTENT_ENCODING, CONTENT_LENGTH, ETAG, LOCATION] {
            headers.remove(name);
        }
        if self.0.is_lost_write {
            headers.remove(RETRY_AFTER);
        }
        self
    }

    pub(super) fn or_in_context(mut self, context_id: Option<ContextId>) -> Self {
        self.0.failure = self.0.failure.or_in_context(context_id);
        self
    }

    pub(super) fn status(&self) -> StatusCode {
        self.0.status
    }

    pub(super) fn failure(&self) -> &Failure {
        &self.0.failure
    }

    pub(super) fn message_for_log(&self) -> Option<&str> {
        (!self.0.quotes_the_server).then_some(&self.0.failure.message)
    }

    pub(super) fn into_response(self) -> Response {
        let Details { status, mut failure, mut headers, is_lost_write, .. } = *self.0;
        failure.status = status.as_u16();
        let failure = failure.with_advice(is_lost_write.then_some(ADVICE));
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));

        let mut response = Response::new(format!("{}\n", failure.json()).into());
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        if status.canonical_reason().is_none() {
            let reason = if is_lost_write { "May Have Run" } else { failure.code };
            response.extensions_mut().insert(ReasonPhrase::from_static(reason.as_bytes()));
        }
        response
    }
}

fn status_of(number: u16) -> StatusCode {
    StatusCode::from_u16(number).unwrap_or(StatusCode::BAD_REQUEST)
}
