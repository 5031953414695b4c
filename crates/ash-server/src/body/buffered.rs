//! A request body that the server can read and still pass to the handler.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, StreamExt};

use super::budget::Reservation;

/// Wraps a request's body, so that the server can verify it and the handler can still read it. As a
/// stream, it yields the bytes that the server has buffered, and then any that are unread.
pub struct Buffered<S> {
    pub(super) stream: S,
    pub(super) buffer: Buffer,
    pub(super) progress: Progress,
}

/// How far the stream has been read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Progress {
    Open,
    /// The stream is still open, but reading it timed out.
    TooSlow,
    Complete,
    Broken,
    /// Other code took the body before the server saw it.
    Taken,
}

impl<S: Stream<Item = Result<Bytes, E>> + Unpin, E> Buffered<S> {
    /// Wraps a body that is still unread.
    pub fn new(stream: S) -> Self {
        Self { stream, buffer: Buffer::default(), progress: Progress::Open }
    }

    /// Wraps the empty stream that remains after other code has taken the request's body. The
    /// server refuses such a request, because the handler could read bytes that no proof covers.
    pub fn taken(stream: S) -> Self {
        Self { progress: Progress::Taken, ..Self::new(stream) }
    }

    /// Returns the whole body, if the server has read it to its end.
    pub fn complete(&self) -> Option<Bytes> {
        (self.progress == Progress::Complete).then(|| self.buffer.whole.clone())
    }

    /// Whether the stream failed. A handler could then mistake the partial body for the whole.
    pub(crate) fn is_broken(&self) -> bool {
        self.progress == Progress::Broken
    }

    pub(super) fn is_open(&self) -> bool {
        matches!(self.progress, Progress::Open | Progress::TooSlow)
    }
}

impl<S: Stream<Item = Result<Bytes, E>> + Unpin, E> Stream for Buffered<S> {
    type Item = S::Item;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<S::Item>> {
        // The handler now owns the bytes. Dropping the buffer releases their reservation in the
        // budget.
        let read = std::mem::take(&mut self.buffer).contents();
        if !read.is_empty() {
            return Poll::Ready(Some(Ok(read)));
        }
        if self.is_open() { self.stream.poll_next_unpin(context) } else { Poll::Ready(None) }
    }
}

impl<S> fmt::Debug for Buffered<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Buffered").field("progress", &self.progress).finish_non_exhaustive()
    }
}

/// The bytes read so far. They are in `whole` or in `joined`, never in both.
#[derive(Default)]
pub(super) struct Buffer {
    /// A body that comes in one chunk stays here, and is never copied.
    whole: Bytes,
    joined: BytesMut,
    /// A large body's reservation in the memory budget. Dropping the buffer releases it.
    pub(super) reservation: Option<Box<Reservation>>,
}

impl Buffer {
    pub(super) fn len(&self) -> usize {
        self.whole.len() + self.joined.len()
    }

    /// Appends a chunk. `expected` is the final length, or 0 if that is unknown.
    pub(super) fn push(&mut self, chunk: Bytes, expected: usize) {
        if self.len() == 0 {
            self.whole = chunk;
            return;
        }
        self.joined.reserve(expected.saturating_sub(self.joined.len()));
        self.joined.extend_from_slice(&std::mem::take(&mut self.whole));
        self.joined.extend_from_slice(&chunk);
    }

    /// Everything that was pushed, in one piece.
    pub(super) fn contents(&mut self) -> Bytes {
        if !self.joined.is_empty() {
            self.whole = std::mem::take(&mut self.joined).freeze();
        }
        self.whole.clone()
    }
}
