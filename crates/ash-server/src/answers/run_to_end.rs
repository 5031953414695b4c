//! A future that continues in a background task if it is dropped after its call has begun.
//!
//! Frameworks cancel a request by dropping its future, when the client disconnects or an outer
//! layer times out. The work moves to a task only then, so a normal request spawns no task.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tracing::{Instrument, Span};

use super::in_flight::CountedCall;

/// Permission for a cancelled call to continue in the background, for at most `time_left`. It
/// counts towards `max_calls_left_behind` while this exists.
pub(super) struct Reprieve {
    pub(super) time_left: Duration,
    pub(super) _counted: CountedCall,
}

pub(super) struct RunToEnd<F, R: Fn() -> Option<Reprieve>> {
    /// The request's future. `None` once it has completed or panicked.
    work: Option<Pin<Box<F>>>,
    /// Called on drop. It returns `None` if the call has not begun, and the work is then simply
    /// cancelled.
    reprieve: R,
    spawn: fn(LeftBehind<F>),
    /// The span that the work was first polled in.
    span: Option<Span>,
}

impl<F, R: Fn() -> Option<Reprieve>> RunToEnd<F, R> {
    pub(super) fn new(work: F, reprieve: R, spawn: fn(LeftBehind<F>)) -> Self {
        Self { work: Some(Box::pin(work)), reprieve, spawn, span: None }
    }
}

impl<F: Future, R: Fn() -> Option<Reprieve> + Unpin> Future for RunToEnd<F, R> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        // Take the work out while polling it. If it panics, `drop` then finds nothing to spawn.
        let Some(mut work) = self.work.take() else { return Poll::Pending };
        let poll = work.as_mut().poll(context);
        if poll.is_pending() {
            self.work = Some(work);
            self.span.get_or_insert_with(Span::current);
        }
        poll
    }
}

impl<F, R: Fn() -> Option<Reprieve>> Drop for RunToEnd<F, R> {
    fn drop(&mut self) {
        if let Some(work) = self.work.take()
            && tokio::runtime::Handle::try_current().is_ok()
            && let Some(reprieve) = (self.reprieve)()
        {
            let span = self.span.take().unwrap_or_else(Span::current);
            (self.spawn)(LeftBehind { work, reprieve, span });
        }
    }
}

/// The unfinished work of a call whose client has disconnected, or that an outer layer has timed
/// out. The adapter spawns [`finish`](Self::finish) as a task.
#[must_use = "the call's handler has not ended"]
pub struct LeftBehind<F> {
    work: Pin<Box<F>>,
    reprieve: Reprieve,
    span: Span,
}

impl<F: Future> LeftBehind<F> {
    /// Runs the rest of the call, in the request's tracing span. The call is cancelled if it is
    /// still running a minute after its context or book has expired.
    pub async fn finish(self) {
        let Self { work, reprieve, span } = self;
        let _ = tokio::time::timeout(reprieve.time_left, work).instrument(span).await;
    }
}

impl<F> fmt::Debug for LeftBehind<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time_left = &self.reprieve.time_left;
        f.debug_struct("LeftBehind").field("time_left", time_left).finish_non_exhaustive()
    }
}
