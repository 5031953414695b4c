//! Copies a response into a kept answer, while the response goes on to the client unchanged.

use std::pin::Pin;
use std::task::{Context, Poll};

use ash_server::adapter::{KeptCall, ResponseHead};
use axum::body::{Body, Bytes, HttpBody};
use axum::response::Response;
use futures_util::{FutureExt, Stream, StreamExt, stream};
use http_body::{Frame, SizeHint};

use crate::Ash;

type FrameResult = Result<Frame<Bytes>, axum::Error>;

pub(crate) fn keep(call: KeptCall<Ash>, response: Response) -> Response {
    if !call.awaits_answer() {
        return response;
    }
    let headers = response.headers().iter().map(|(name, value)| (name.as_str(), value.as_bytes()));
    let head = ResponseHead::new(response.status().as_u16(), headers);
    match response.body().size_hint().exact().filter(|&length| head.keeps_body_of(length)) {
        Some(length) => response.map(|body| keep_with_body(call, head, body, length)),
        None => {
            call.keep(head, None);
            response
        }
    }
}

fn keep_with_body(call: KeptCall<Ash>, head: ResponseHead, mut body: Body, length: u64) -> Body {
    if body.is_end_stream() {
        call.keep(head, Some(&[]));
        return body;
    }
    // Fast path: nearly every body is a single frame that is ready now, so it needs no background
    // task.
    let first = std::future::poll_fn(|context| Pin::new(&mut body).poll_frame(context));
    let first = first.now_or_never().flatten();
    if let Some(Ok(frame)) = &first
        && let Some(whole) = frame.data_ref().filter(|_| body.is_end_stream())
    {
        call.keep(head, Some(whole));
        return whole.clone().into();
    }
    let rest = stream::poll_fn(move |context| Pin::new(&mut body).poll_frame(context));
    let (frames, work) =
        call.keep_streamed(head, stream::iter(first).chain(rest), length, |frame| {
            frame.data_ref().map_or(&[], |data| data)
        });
    tokio::spawn(work);
    Body::new(SizedBody { frames, left: length })
}

/// A streamed body that reports the original body's length, so that the response keeps its
/// `Content-Length`.
struct SizedBody<S> {
    frames: S,
    left: u64,
}

impl<S: Stream<Item = FrameResult> + Unpin> HttpBody for SizedBody<S> {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<FrameResult>> {
        let poll = self.frames.poll_next_unpin(context);
        if let Poll::Ready(Some(Ok(frame))) = &poll {
            self.left = self.left.saturating_sub(frame.data_ref().map_or(0, Bytes::len) as u64);
        }
        poll
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.left)
    }
}
