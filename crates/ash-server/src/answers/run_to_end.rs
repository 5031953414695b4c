//! A future that, once it has come far enough, goes on when it is dropped.
//!
//! Frameworks cancel a request by dropping its future, when its client hangs up or an outer layer
//! times out. Only then does the work move to a task, so a usual request costs none.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tracing::{Instrument, Span};

use super::in_flight::CountedCall;

/// The terms on which a call goes on with nobody waiting for it.
pub(super) struct Reprieve {
    pub(super) time_left: Duration,
    pub(super) _counted: CountedCall,
}

pub(super) struct RunToEnd<F, R: Fn() -> Option<Reprieve>> {
    /// `None` once it has ended or panicked.
    work: Option<Pin<Box<F>>>,
    /// Gives `None` while the work may still be cancelled.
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
        // It is taken out while it runs, so that work which panics is never spawned.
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

/// The rest of a call whose client has hung up, or whose time an outer layer has ended.
#[must_use = "the call's handler has not ended"]
pub struct LeftBehind<F> {
    work: Pin<Box<F>>,
    reprieve: Reprieve,
    span: Span,
}

impl<F: Future> LeftBehind<F> {
    /// Runs it in the request's tracing span, until it ends or its context's record is due to go.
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
