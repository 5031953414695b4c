//! Exponential backoff between retries, and the deadline after which they stop.

use std::time::Duration;

use reqwest::{Request, Response};

use crate::clock::{self, Moment, TimeSource};
use crate::state::ClientState;

const FIRST_CEILING: Duration = Duration::from_millis(200);
const LAST_CEILING: Duration = Duration::from_secs(2);

pub(super) struct Backoff<'a> {
    time: &'a TimeSource,
    started_at: Moment,
    /// The request's own timeout, counted from `started_at`.
    timeout: Duration,
    /// How long to keep retrying, counted from the first failure.
    settle_within: Duration,
    failed_at: Option<Moment>,
    /// The upper bound of the next pause. With jitter, the pause is at least half of it.
    ceiling: Duration,
}

impl<'a> Backoff<'a> {
    pub(super) fn new(client: &'a ClientState, request: &Request) -> Self {
        Self {
            time: &client.time,
            started_at: client.time.now(),
            timeout: request.timeout().copied().unwrap_or(Duration::MAX),
            settle_within: client.settle_within,
            failed_at: None,
            ceiling: FIRST_CEILING,
        }
    }

    /// Runs one HTTP exchange. Once the call is retrying, it returns `None` if the deadline passes.
    pub(super) async fn limit<T>(&self, exchange: impl Future<Output = T>) -> Option<T> {
        match self.time_left() {
            Some(left) => tokio::time::timeout(left, exchange).await.ok(),
            None => Some(exchange.await),
        }
    }

    pub(super) fn is_over(&self) -> bool {
        self.time_left().is_some_and(|left| left.is_zero())
    }

    /// How long to wait before the next retry, or `None` if that would pass the deadline.
    pub(super) fn next_pause(&mut self, failure: Option<&Response>) -> Option<Duration> {
        let now = self.time.now();
        self.failed_at.get_or_insert(now);
        let jittered = (self.ceiling / 2).mul_f64(1.0 + now.jitter());
        self.ceiling = LAST_CEILING.min(self.ceiling * 2);
        let retry_after = failure.and_then(|response| clock::retry_after(response.headers()));
        let pause = jittered.saturating_add(retry_after.unwrap_or_default());
        (pause < self.time_left()?).then_some(pause)
    }

    fn time_left(&self) -> Option<Duration> {
        let (failed_at, now) = (self.failed_at?, self.time.now());
        let to_settle = self.settle_within.saturating_sub(now.at_most_since(failed_at));
        Some(to_settle.min(self.timeout.saturating_sub(now.at_most_since(self.started_at))))
    }
}
