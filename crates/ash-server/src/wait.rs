//! Time limits that cover several waits.

use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use ash_store::StoreError;
use tokio::time::{Instant, timeout};

use crate::response::report;

/// A timeout that several waits share. Only the time spent waiting counts, not the time between two
/// waits.
pub(crate) struct WaitLimit(Duration);

impl WaitLimit {
    pub(crate) fn new(limit: Duration) -> Self {
        Self(limit)
    }

    /// Awaits `work`. Returns `None` on timeout.
    pub(crate) async fn wait<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        // Poll once first. If the work is ready at once, as with the memory store, no clock or
        // timer is needed.
        if let Poll::Ready(output) =
            std::future::poll_fn(|context| Poll::Ready(work.as_mut().poll(context))).await
        {
            return Some(output);
        }
        let started = Instant::now();
        // The timer is boxed, so that it does not enlarge every request's future.
        let output = Box::pin(timeout(self.0, work)).await.ok();
        self.0 = self.0.saturating_sub(started.elapsed());
        output
    }

    /// Waits for a store operation, and records it in the metrics.
    pub(crate) async fn run<T>(
        &mut self,
        operation: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let left_before = self.0;
        let result = self.wait(operation).await.unwrap_or(Err(StoreError::TimedOut));
        if self.0 < left_before {
            report::waited_for_store(left_before - self.0);
        }
        if matches!(result, Err(StoreError::Overloaded)) {
            report::store_shed_operation();
        }
        result
    }
}
