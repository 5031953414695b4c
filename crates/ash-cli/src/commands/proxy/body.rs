//! The body of a caller's request.

use std::time::Duration;

use ash_core::ErrorCode;
use ash_core::limits::MAX_BODY_BYTES;
use axum::body::{Body, HttpBody};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_LENGTH, EXPECT, HeaderMap, HeaderValue, TRANSFER_ENCODING};
use http_body_util::BodyExt;
use reqwest::Request;

use super::problem::Problem;

/// How long the rest of a refused body is read and thrown away.
const LINGER: Duration = Duration::from_secs(5);

/// Reads the whole body into the request. It cannot be streamed, because the proof covers the body
/// and is sent before it, in a header.
pub(super) async fn read_into(request: &mut Request, body: &mut Body) -> Result<(), Problem> {
    let refuse = |status, message| Problem::not_sent(status, ErrorCode::Canonicalization, message);
    let too_large = || {
        let message = format!("the body is over ASH's limit of {MAX_BODY_BYTES} bytes");
        refuse(StatusCode::PAYLOAD_TOO_LARGE, message)
    };
    if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
        return Err(too_large());
    }
    if body.is_end_stream() {
        return Ok(());
    }

    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| {
            refuse(StatusCode::BAD_REQUEST, "the body broke off, or is badly chunked".to_owned())
        })?;
        let Some(data) = frame.data_ref() else { continue };
        if bytes.len() + data.len() > MAX_BODY_BYTES {
            return Err(too_large());
        }
        bytes.extend_from_slice(data);
    }
    request.headers_mut().insert(CONTENT_LENGTH, bytes.len().into());
    *request.body_mut() = Some(bytes.into());
    Ok(())
}

/// Lets the body of an unsigned request flow to the upstream as it arrives, whatever its length.
pub(super) fn stream_into(request: &mut Request, body: Body) {
    if body.is_end_stream() {
        return;
    }
    // Without this header, hyper would send a `GET` of unknown length with no body.
    if !request.headers().contains_key(CONTENT_LENGTH) {
        request.headers_mut().insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    *request.body_mut() = Some(reqwest::Body::wrap_stream(body.into_data_stream()));
}

/// Reads what is left of a refused body in the background.
///
/// Many tools read the response only after they have sent the whole body. If the connection closed
/// before that, they would report a broken pipe and not the refusal.
pub(super) fn discard_rest(mut body: Body, headers: &HeaderMap) {
    // Do not read if the request has `Expect`: hyper would answer "100 Continue", and the caller
    // would then send the body.
    if body.is_end_stream() || headers.contains_key(EXPECT) {
        return;
    }
    tokio::spawn(tokio::time::timeout(LINGER, async move {
        while let Some(Ok(_)) = body.frame().await {}
    }));
}
