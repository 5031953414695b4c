//! Reading a body within limits, and handing it on as it was sent.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use ash_core::ErrorCode;
use ash_core::limits::MAX_BODY_BYTES;
use bytes::{Bytes, BytesMut};
use futures_util::{Stream, StreamExt};

use crate::Refusal;
use crate::budget::Budget;

/// A request's body. As a stream it gives what the server has read, and then the rest.
pub struct Buffered<S> {
    stream: S,
    /// A body that comes in one chunk is never copied.
    first: Bytes,
    joined: BytesMut,
    state: State,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Open,
    Complete,
    Broken,
}

/// Why a body was not read to its end.
pub(crate) enum Unread {
    OverLimit(usize),
    TooSlow(Duration),
    Broken,
}

impl<S: Stream<Item = Result<Bytes, E>> + Unpin, E> Buffered<S> {
    /// Wraps a body that is still unread.
    pub fn new(stream: S) -> Self {
        Self { stream, first: Bytes::new(), joined: BytesMut::new(), state: State::Open }
    }

    /// All of the body, if the server read it to its end.
    pub fn complete(&self) -> Option<Bytes> {
        (self.state == State::Complete).then(|| self.first.clone())
    }

    /// Reads and drops the rest of a refused request, for at most this long.
    pub async fn discard(mut self, time_limit: Duration) {
        let mut allowance = Some(2 * MAX_BODY_BYTES);
        let read = async {
            while self.state == State::Open
                && let (Some(left), Some(Ok(chunk))) = (allowance, self.stream.next().await)
            {
                allowance = left.checked_sub(chunk.len());
            }
        };
        Budget::new(time_limit).wait(read).await;
    }

    /// Whether the stream failed, after which a handler could take a part for the whole.
    pub(crate) fn is_broken(&self) -> bool {
        self.state == State::Broken
    }

    pub(crate) async fn read(
        &mut self,
        content_length: Option<&[u8]>,
        limit: usize,
        time_limit: Duration,
    ) -> Result<Bytes, Unread> {
        let declared = content_length.and_then(|value| str::from_utf8(value).ok()?.parse().ok());
        let declared: usize = declared.unwrap_or(0);
        if declared > limit {
            return Err(Unread::OverLimit(limit));
        }
        Budget::new(time_limit)
            .wait(self.fill(declared, limit))
            .await
            .ok_or(Unread::TooSlow(time_limit))?
    }

    async fn fill(&mut self, declared: usize, limit: usize) -> Result<Bytes, Unread> {
        while let Some(chunk) = self.stream.next().await {
            let Ok(chunk) = chunk else {
                self.state = State::Broken;
                return Err(Unread::Broken);
            };
            if self.first.is_empty() && self.joined.is_empty() {
                self.first = chunk;
            } else {
                self.joined.reserve(declared.saturating_sub(self.joined.len()));
                self.joined.extend_from_slice(&std::mem::take(&mut self.first));
                self.joined.extend_from_slice(&chunk);
            }
            if self.first.len() + self.joined.len() > limit {
                return Err(Unread::OverLimit(limit));
            }
        }
        self.state = State::Complete;
        self.first = self.take_buffer();
        Ok(self.first.clone())
    }

    fn take_buffer(&mut self) -> Bytes {
        if self.joined.is_empty() {
            std::mem::take(&mut self.first)
        } else {
            std::mem::take(&mut self.joined).freeze()
        }
    }
}

impl<S: Stream<Item = Result<Bytes, E>> + Unpin, E> Stream for Buffered<S> {
    type Item = S::Item;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<S::Item>> {
        let buffer = self.take_buffer();
        match self.state {
            _ if !buffer.is_empty() => Poll::Ready(Some(Ok(buffer))),
            State::Open => self.stream.poll_next_unpin(context),
            State::Complete | State::Broken => Poll::Ready(None),
        }
    }
}

impl<S> fmt::Debug for Buffered<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Buffered").field("state", &self.state).finish_non_exhaustive()
    }
}

impl From<Unread> for Refusal {
    fn from(unread: Unread) -> Self {
        let message = match unread {
            Unread::OverLimit(limit) => format!("the body is over the limit of {limit} bytes"),
            Unread::TooSlow(limit) => format!("the body did not arrive within {limit:?}"),
            Unread::Broken => "the body broke off before its end".to_owned(),
        };
        Self::new(ErrorCode::Canonicalization, message)
    }
}
