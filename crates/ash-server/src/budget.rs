//! One time limit for all that a request asks of the store.

use std::time::Duration;

use ash_store::StoreError;
use tokio::time::{Instant, timeout};

/// The time left. Reading the body, between two store calls, does not use it up.
pub(crate) struct Budget(Duration);

impl Budget {
    pub(crate) fn new(limit: Duration) -> Self {
        Self(limit)
    }

    pub(crate) async fn run<T>(
        &mut self,
        operation: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let started = Instant::now();
        let result = timeout(self.0, operation).await;
        self.0 = self.0.saturating_sub(started.elapsed());
        result.unwrap_or(Err(StoreError::TimedOut))
    }
}
