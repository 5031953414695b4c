//! Time limits that cover several waits.

use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use ash_store::StoreError;
use tokio::time::{Instant, timeout};

use crate::response::report;

/// The time left for waiting. What happens between two waits does not use it up.
pub(crate) struct WaitLimit(Duration);

impl WaitLimit {
    pub(crate) fn new(limit: Duration) -> Self {
        Self(limit)
    }

    /// `None` if the time ran out.
    pub(crate) async fn wait<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        // Work that is done at once, as the memory store's is, needs no clock or timer.
        if let Poll::Ready(output) =
            std::future::poll_fn(|context| Poll::Ready(work.as_mut().poll(context))).await
        {
            return Some(output);
        }
        let started = Instant::now();
        // Boxed, or every request's future would have room for a timer.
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
