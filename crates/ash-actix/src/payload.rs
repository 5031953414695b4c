//! Decides whether actix-web's payload is the request's body. It can also be the rest of an
//! upgraded connection, or be gone because another extractor took it.

use actix_web::HttpRequest;
use actix_web::dev::Payload;
use actix_web::http::{Method, Version, header};
use ash_server::adapter::Buffered;

use crate::adapter::is_multiplexed;

/// Returns the body to verify and, for an upgrade request, the rest of the connection.
pub(crate) fn split(
    request: &HttpRequest,
    payload: Payload,
) -> (Buffered<Payload>, Option<Payload>) {
    let is_upgrade = is_upgrade(request);
    match payload {
        // The payload should exist, so an earlier extractor of the handler has taken it and left
        // `None`.
        Payload::None if is_upgrade || has_payload(request) => (Buffered::taken(payload), None),
        connection if is_upgrade => (Buffered::new(Payload::None), Some(connection)),
        body => (Buffered::new(body), None),
    }
}

/// Whether a request without `Content-Length` must have a payload, upgrades aside. If a length was
/// declared, `ash-server` notices a missing body itself.
fn has_payload(request: &HttpRequest) -> bool {
    is_multiplexed(request) || is_chunked(request)
}

/// Whether actix-web treats the request as an upgrade, and so passes the rest of the connection as
/// its payload.
fn is_upgrade(request: &HttpRequest) -> bool {
    let values = |name| request.headers().get_all(name).filter_map(|value| value.to_str().ok());
    let asks_for_websocket = request.head().upgrade()
        && values(header::UPGRADE)
            .any(|protocol| protocol.trim().eq_ignore_ascii_case("websocket"));
    let has_length = values(header::CONTENT_LENGTH).any(|length| length.trim().parse() != Ok(0u64));
    request.version() <= Version::HTTP_11
        && (asks_for_websocket || request.method() == Method::CONNECT)
        && !has_length
        && !is_chunked(request)
}

fn is_chunked(request: &HttpRequest) -> bool {
    let mut codings = request.headers().get_all(header::TRANSFER_ENCODING);
    codings.any(|coding| coding.as_bytes().trim_ascii().eq_ignore_ascii_case(b"chunked"))
}
