//! Which failures leave it open whether a write has taken effect.

use ash_client::Delivery;
use ash_core::headers;
use reqwest::{Method, Response, StatusCode};

/// A read changes nothing, so it may run twice.
pub(super) fn is_read(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS)
}

/// The server marks each failure that a handler has made. A gateway's may hide a handler's success.
pub(super) fn is_gateway_failure(response: &Response) -> bool {
    is_server_failure(response.status())
        && !response.headers().contains_key(headers::VERIFIED)
        && !Delivery::of(response).is_some_and(Delivery::is_replayed)
}

pub(super) fn is_server_failure(status: StatusCode) -> bool {
    status.is_server_error() || status == StatusCode::REQUEST_TIMEOUT
}
