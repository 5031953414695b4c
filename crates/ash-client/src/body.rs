//! Buffers the start of a response body, or watches for it to break off. Either way, the caller can
//! still read the whole body.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use ash_core::BodyKind;
use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use reqwest::header::{CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, VARY};
use reqwest::{Response, ResponseBuilderExt, Url};

/// The most that is buffered of a body. Any context, refusal or kept answer fits in it.
const MAX_SHORT_BYTES: usize = 64 * 1024;

/// How long to buffer a body of unknown length, which may be short or may be an endless stream.
const PATIENCE: Duration = Duration::from_millis(500);

/// Whether the body is short, if the response says how long it is.
pub(crate) fn is_short(response: &Response) -> Option<bool> {
    let length: u64 = response.headers().get(CONTENT_LENGTH)?.to_str().ok()?.parse().ok()?;
    Some(length <= MAX_SHORT_BYTES as u64)
}

/// How long to wait for a body that the server may have kept, or `None` for any other body.
///
/// Compression removes a body's length. When reqwest decompresses, it removes `Content-Encoding`
/// too, and the body then looks like a stream.
pub(crate) fn patience_for(response: &Response) -> Option<Duration> {
    if let Some(is_short) = is_short(response) {
        return is_short.then_some(Duration::MAX);
    }
    let headers = response.headers();
    let mentions = |name, word| {
        let mut texts = headers.get_all(name).iter().filter_map(|value| value.to_str().ok());
        texts.any(|text| text.to_ascii_lowercase().contains(word))
    };
    match (headers.contains_key(CONTENT_ENCODING), is_json(response)) {
        (true, true) => Some(Duration::MAX),
        _ if mentions(CONTENT_TYPE, "text/event-stream") => None,
        (false, false) if !mentions(VARY, "accept-encoding") => None,
        _ => Some(PATIENCE),
    }
}

pub(crate) fn is_json(response: &Response) -> bool {
    let content_type = response.headers().iter().filter(|(name, _)| *name == CONTENT_TYPE);
    BodyKind::from_headers(content_type) == Ok(BodyKind::Json)
}

/// Returns the response, still readable, and a copy of its body if that is short and ends in time.
pub(crate) async fn peek(
    mut response: Response,
    patience: Duration,
) -> reqwest::Result<(Response, Option<Bytes>)> {
    let mut start = Vec::new();
    let reading = async {
        while start.len() <= MAX_SHORT_BYTES {
            let Some(chunk) = response.chunk().await? else { return Ok(true) };
            start.extend_from_slice(&chunk);
        }
        reqwest::Result::Ok(false)
    };
    let has_ended = match patience {
        Duration::MAX => reading.await?,
        patience => tokio::time::timeout(patience, reading).await.unwrap_or(Ok(false))?,
    };
    let (start, url) = (Bytes::from(start), response.url().clone());
    let whole = has_ended.then(|| start.clone());
    let response = http::Response::from(response).map(|rest| match whole {
        Some(_) => start.into(),
        None => reqwest::Body::wrap(Rejoined { start: (!start.is_empty()).then_some(start), rest }),
    });
    Ok((with_url(response, url), whole))
}

/// Wraps a response so that `on_loss` is called if its body breaks off, before the reader sees the
/// error. Dropping the body during a pending read also counts as a loss. Nothing is read ahead.
pub(crate) fn watch(
    response: Response,
    on_loss: impl FnOnce() + Send + Sync + 'static,
) -> Response {
    let url = response.url().clone();
    let response = http::Response::from(response).map(|body| {
        reqwest::Body::wrap(Watched { body, on_loss: Some(Box::new(on_loss)), is_awaited: false })
    });
    with_url(response, url)
}

/// A reqwest response that came from this URL.
pub(crate) fn with_url(
    mut response: http::Response<impl Into<reqwest::Body>>,
    url: Url,
) -> Response {
    // reqwest keeps the URL in an extension of a private type, which only a builder can make.
    let mut builder = http::Response::builder().url(url);
    response
        .extensions_mut()
        .extend(builder.extensions_mut().map(std::mem::take).unwrap_or_default());
    response.into()
}

/// A body whose start has been read already.
struct Rejoined {
    start: Option<Bytes>,
    rest: reqwest::Body,
}

impl Body for Rejoined {
    type Data = Bytes;
    type Error = reqwest::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<reqwest::Result<Frame<Bytes>>>> {
        match self.start.take() {
            Some(start) => Poll::Ready(Some(Ok(Frame::data(start)))),
            None => Pin::new(&mut self.rest).poll_frame(context),
        }
    }

    fn size_hint(&self) -> SizeHint {
        let start = self.start.as_ref().map_or(0, Bytes::len) as u64;
        let total = self.rest.size_hint().exact().and_then(|rest| rest.checked_add(start));
        total.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}

struct Watched {
    body: reqwest::Body,
    on_loss: Option<Box<dyn FnOnce() + Send + Sync>>,
    /// A read is pending.
    is_awaited: bool,
}

impl Watched {
    fn report_loss(&mut self) {
        if let Some(on_loss) = self.on_loss.take() {
            on_loss();
        }
    }
}

impl Body for Watched {
    type Data = Bytes;
    type Error = reqwest::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<reqwest::Result<Frame<Bytes>>>> {
        let polled = Pin::new(&mut self.body).poll_frame(context);
        self.is_awaited = polled.is_pending();
        if matches!(polled, Poll::Ready(Some(Err(_)))) {
            self.report_loss();
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        if self.is_awaited {
            self.report_loss();
        }
    }
}
