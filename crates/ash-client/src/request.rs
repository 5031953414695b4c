//! The parts of a reqwest request that a proof covers.

use ash_core::{Body, BodyFormat};
use http_body_util::BodyExt;
use reqwest::header::HeaderValue;
use reqwest::{Method, Request};

use crate::Error;

/// The limit on a streamed body. It has to be buffered for signing, so it cannot be unbounded.
const MAX_STREAM_BYTES: usize = 256 * 1024 * 1024;

/// Whether the method changes nothing.
pub(crate) fn is_read(request: &Request) -> bool {
    matches!(*request.method(), Method::GET | Method::HEAD | Method::OPTIONS)
}

pub(crate) fn head(request: &Request) -> ash_core::Request<'_> {
    let url = request.url();
    ash_core::Request::new(request.method().as_str(), url.path())
        .query(url.query().unwrap_or_default())
}

pub(crate) fn body(request: &Request) -> Result<Body<'_>, Error> {
    match request.body().map(reqwest::Body::as_bytes) {
        None | Some(Some([])) => Ok(Body::Empty),
        Some(Some(bytes)) => {
            Ok(BodyFormat::from_headers(request.headers())?.check(bytes)?.with(bytes))
        }
        Some(None) => Err(streamed()),
    }
}

/// The body of a request that has been through [`read_stream`].
pub(crate) fn bytes(request: &Request) -> &[u8] {
    request.body().and_then(reqwest::Body::as_bytes).unwrap_or_default()
}

pub(crate) fn copy(request: &Request) -> Result<Request, Error> {
    request.try_clone().ok_or_else(streamed)
}

/// Replaces a streamed body, such as a multipart form, with its bytes.
pub(crate) async fn read_stream(request: &mut Request) -> Result<(), Error> {
    let Some(mut stream) = request.body_mut().take_if(|body| body.as_bytes().is_none()) else {
        return Ok(());
    };
    let mut bytes = Vec::new();
    while let Some(frame) = stream.frame().await {
        let Ok(data) = frame?.into_data() else { continue };
        if bytes.len() + data.len() > MAX_STREAM_BYTES {
            return Err(Error::unsignable("a streamed body is longer than 256 MiB"));
        }
        bytes.extend_from_slice(&data);
    }
    *request.body_mut() = Some(bytes.into());
    Ok(())
}

fn streamed() -> Error {
    Error::unsignable("a streamed body cannot be signed; give it as bytes")
}

/// Builds a header value. A secret one is marked as sensitive, which keeps it out of `Debug` output
/// and HTTP/2's header compression tables.
pub(crate) fn header_value(text: &str, is_secret: bool) -> Result<HeaderValue, Error> {
    let mut value =
        HeaderValue::try_from(text).map_err(|_| Error::unsignable("a header is not valid HTTP"))?;
    value.set_sensitive(is_secret);
    Ok(value)
}
