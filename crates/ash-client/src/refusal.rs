//! Tells a refusal by ASH from a handler's own response.

use std::time::{Duration, SystemTime};

use ash_core::{BodyKind, ErrorCode};
use reqwest::header::{DATE, HeaderName, RETRY_AFTER};
use reqwest::{Response, ResponseBuilderExt, StatusCode};
use serde::Deserialize;

use crate::Error;

/// More than any context or refusal takes.
const MAX_BYTES: usize = 64 * 1024;

/// The server's reason for turning a request away.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{code}: {message}")]
pub struct Refusal {
    code: ErrorCode,
    message: String,
    status: StatusCode,
    retry_after: Option<Duration>,
    pub(crate) server_time: Option<SystemTime>,
}

impl Refusal {
    /// The kind of refusal.
    pub fn code(&self) -> ErrorCode {
        self.code
    }

    /// The server's explanation.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The response's status. A server may send another than the code's own.
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// How long to wait after [`ErrorCode::RateLimited`].
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }
}

#[derive(Deserialize)]
struct Wire {
    error: String,
    #[serde(default)]
    message: String,
}

/// Gives the response back, whole, unless it is a refusal. The body decides and not the status,
/// which a server may have mapped to a standard one.
pub(crate) async fn unless_refused(mut response: Response) -> Result<Response, Error> {
    let status = response.status();
    let is_short = response.content_length().is_none_or(|length| length <= MAX_BYTES as u64);
    let content_type = response.headers().iter().filter(|(name, _)| *name == "content-type");
    if status.as_u16() < 400
        || !is_short
        || BodyKind::from_headers(content_type) != Ok(BodyKind::Json)
    {
        return Ok(response);
    }

    let body = read_short(&mut response).await?;
    let wire = serde_json::from_slice::<Wire>(&body).ok();
    let Some((code, message)) =
        wire.and_then(|wire| Some((wire.error.parse().ok()?, wire.message)))
    else {
        return restore(response, body).await;
    };
    let header = |name: HeaderName| response.headers().get(name)?.to_str().ok();
    Err(Error::Refused(Refusal {
        code,
        message,
        status,
        retry_after: header(RETRY_AFTER)
            .and_then(|seconds| seconds.parse().ok())
            .map(Duration::from_secs),
        server_time: header(DATE).and_then(|date| httpdate::parse_http_date(date).ok()),
    }))
}

/// Reads to the end of the body, or until it is longer than any context or refusal.
pub(crate) async fn read_short(response: &mut Response) -> Result<Vec<u8>, Error> {
    let mut body = Vec::new();
    while body.len() <= MAX_BYTES
        && let Some(chunk) = response.chunk().await?
    {
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}

/// The response as it was before `body` was read from it.
async fn restore(mut response: Response, mut body: Vec<u8>) -> Result<Response, Error> {
    while let Some(chunk) = response.chunk().await? {
        body.extend_from_slice(&chunk);
    }
    let mut with_url = http::Response::builder().url(response.url().clone());
    let (mut parts, _) = http::Response::from(response).into_parts();
    parts.extensions.extend(with_url.extensions_mut().map(std::mem::take).unwrap_or_default());
    Ok(http::Response::from_parts(parts, body).into())
}
