//! The calls that have been sent and await their replies.

use std::future::poll_fn;
use std::task::Poll;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

/// The calls in flight. There is usually just one, which is kept outside the `FuturesUnordered`.
/// That type yields to the runtime after a poll, which wakes another thread and adds latency.
pub(super) struct UnderWay<T> {
    one: Option<BoxFuture<'static, T>>,
    others: FuturesUnordered<BoxFuture<'static, T>>,
}

impl<T> UnderWay<T> {
    pub(super) fn new() -> Self {
        Self { one: None, others: FuturesUnordered::new() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.one.is_none() && self.others.is_empty()
    }

    /// Calls are first polled, and so sent, in the order in which they were added.
    pub(super) fn add(&mut self, call: BoxFuture<'static, T>) {
        if self.is_empty() { self.one = Some(call) } else { self.others.push(call) }
    }

    /// Waits until a call has finished. If none is in flight, it never completes.
    pub(super) async fn next(&mut self) -> T {
        poll_fn(|context| {
            if let Some(Poll::Ready(finished)) =
                self.one.as_mut().map(|call| call.poll_unpin(context))
            {
                self.one = None;
                return Poll::Ready(finished);
            }
            match self.others.poll_next_unpin(context) {
                Poll::Ready(Some(finished)) => Poll::Ready(finished),
                Poll::Ready(None) | Poll::Pending => Poll::Pending,
            }
        })
        .await
    }
}
