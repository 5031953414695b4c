//! Tracks the calls in flight: those that have begun, and whose answers are not stored yet. It
//! refuses new calls after a shutdown, or when too many are running in the background.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::caller::{Caller, Holdings};
use super::report;
use crate::lock;
use crate::response::Refusal;

/// The shortest delay that `Retry-After` can express. It must be short, because clients resend for
/// only 15 seconds.
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub(crate) struct InFlight {
    /// The calls that began before `shut_down` was called.
    before_shutdown: TaskTracker,
    /// The calls that began while `shut_down` was waiting for the earlier ones.
    during_shutdown: TaskTracker,
    left_behind: Arc<LeftBehindCount>,
}

impl InFlight {
    pub(super) fn new(max_left_behind: usize) -> Self {
        let left_behind = LeftBehindCount {
            max: max_left_behind,
            is_half_full: AtomicBool::new(false),
            calls: Mutex::default(),
        };
        Self {
            before_shutdown: TaskTracker::new(),
            during_shutdown: TaskTracker::new(),
            left_behind: Arc::new(left_behind),
        }
    }

    /// Admits a new call, or refuses it with 429. A shutdown waits until the returned token is
    /// dropped.
    pub(super) fn admit(&self, caller: Caller) -> Result<TaskTrackerToken, Refusal> {
        self.left_behind.check_room(caller)?;
        for tracker in [&self.before_shutdown, &self.during_shutdown] {
            // Take the token before checking for a shutdown, to avoid a race. Either the shutdown
            // waits for this call, or this call sees the shutdown.
            let token = tracker.token();
            if !tracker.is_closed() {
                return Ok(token);
            }
        }
        Err(not_now("the server is shutting down; send the same signed request again"))
    }

    /// Counts a call as left behind, until the result is dropped.
    pub(super) fn leave_behind(&self, caller: Caller) -> CountedCall {
        self.left_behind.change(|calls| calls.add(caller, 1));
        report::calls_left_behind_changed(1.0);
        CountedCall { count: Arc::clone(&self.left_behind), caller }
    }

    pub(crate) fn count(&self) -> usize {
        self.before_shutdown.len() + self.during_shutdown.len()
    }

    pub(crate) fn is_shutting_down(&self) -> bool {
        self.before_shutdown.is_closed()
    }

    /// Waits until no call is in flight and no new one can begin.
    ///
    /// This has two phases. New calls are still accepted until the earlier ones have ended.
    /// Refusing them at once could fail them: a slow handler can outlast a client's resends, and a
    /// load balancer may send every resend here. In the second phase new calls are refused, because
    /// under steady traffic the wait would otherwise never end.
    pub(crate) async fn shut_down(&self) {
        let refuse_new_calls = CloseOnDrop(&self.during_shutdown);
        self.before_shutdown.close();
        self.before_shutdown.wait().await;
        drop(refuse_new_calls);
        self.during_shutdown.wait().await;
    }
}

/// Refuses new calls even if the `shut_down` future is dropped. An application that stops waiting
/// is about to exit, so it must not begin more calls.
struct CloseOnDrop<'a>(&'a TaskTracker);

impl Drop for CloseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// Counts the calls that are left behind: still running after their clients have gone.
struct LeftBehindCount {
    max: usize,
    /// Whether the count has reached half of `max`. Below that no call is refused, so admitting one
    /// needs no lock.
    is_half_full: AtomicBool,
    calls: Mutex<Holdings>,
}

impl LeftBehindCount {
    fn check_room(&self, caller: Caller) -> Result<(), Refusal> {
        if !self.is_half_full.load(Relaxed) {
            return Ok(());
        }
        let calls = self.lock();
        if calls.is_over_share(caller, self.max) {
            return Err(not_now(
                "too many of this caller's calls are still running after it hung up or timed out; \
                 send the same signed request again later",
            ));
        }
        // One caller can exceed its share by disconnecting from many running calls at once. Count
        // at most half of the limit for each caller, so that it cannot lock the others out.
        if calls.total() >= self.max && calls.total_counting_each_up_to(self.half()) >= self.max {
            return Err(not_now(
                "the server has reached `max_calls_left_behind`, its limit on calls that are still \
                 running after a hang-up or timeout; send the same signed request again later",
            ));
        }
        Ok(())
    }

    fn change(&self, change: impl FnOnce(&mut Holdings)) {
        let mut calls = self.lock();
        change(&mut calls);
        self.is_half_full.store(calls.total() >= self.half(), Relaxed);
    }

    fn half(&self) -> usize {
        self.max.div_ceil(2)
    }

    fn lock(&self) -> MutexGuard<'_, Holdings> {
        lock(&self.calls)
    }
}

/// Counts one call as left behind, until this is dropped.
pub(super) struct CountedCall {
    count: Arc<LeftBehindCount>,
    caller: Caller,
}

impl Drop for CountedCall {
    fn drop(&mut self) {
        self.count.change(|calls| calls.remove(self.caller, 1));
        report::calls_left_behind_changed(-1.0);
    }
}

/// A refusal that asks the client to retry. It is a 429, after which clients wait and keep their
/// book. After a 500 they would fetch a new book, which uses up their rate limit.
fn not_now(message: &'static str) -> Refusal {
    Refusal::rate_limited(message, RETRY_AFTER)
}
