//! Classifies the failures after which it is unknown whether a write took effect.

use ash_client::Delivery;
use ash_core::headers;
use reqwest::{Method, Response, StatusCode};

/// Whether the method is `GET`, `HEAD` or `OPTIONS`. Such a request changes nothing, so it is safe
/// to retry.
pub(super) fn is_read(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS)
}

/// Whether this is a 5xx or 408 that did not come from the handler, and so may hide the handler's
/// success. The server adds `x-ash-verified` to a handler's own error responses.
pub(super) fn is_gateway_failure(response: &Response) -> bool {
    is_server_failure(response.status())
        && !response.headers().contains_key(headers::VERIFIED)
        && !Delivery::of(response).is_some_and(Delivery::is_replayed)
}

pub(super) fn is_server_failure(status: StatusCode) -> bool {
    status.is_server_error() || status == StatusCode::REQUEST_TIMEOUT
}
