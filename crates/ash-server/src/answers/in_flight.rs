//! The calls that have begun and whose answers are not stored yet, and when new ones are refused.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::caller::{Caller, Holdings};
use super::report;
use crate::response::Refusal;

/// The shortest wait that `Retry-After` can name. Clients resend for only 15 seconds.
const RETRY_AFTER: Duration = Duration::from_secs(1);

pub(crate) struct InFlight {
    /// The calls that began before `shut_down` was called.
    before_shutdown: TaskTracker,
    /// The calls that began while `shut_down` waited for those.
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

    /// Lets a call begin, or refuses it. A shutdown waits for as long as the token exists.
    pub(super) fn admit(&self, caller: Caller) -> Result<TaskTrackerToken, Refusal> {
        self.left_behind.check_room(caller)?;
        for tracker in [&self.before_shutdown, &self.during_shutdown] {
            // The token comes before the check, so that a shutdown either waits for this call or
            // is seen by it.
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

    /// Waits until no call is in flight, and none can begin.
    ///
    /// A slow handler may run for longer than clients resend, and a balancer may send each of their
    /// copies here. So new calls are served until the earlier ones have ended. They are refused
    /// only after that, since under steady traffic the wait would otherwise never end.
    pub(crate) async fn shut_down(&self) {
        let refuse_new_calls = CloseOnDrop(&self.during_shutdown);
        self.before_shutdown.close();
        self.before_shutdown.wait().await;
        drop(refuse_new_calls);
        self.during_shutdown.wait().await;
    }
}

/// An application that gives up waiting for `shut_down` is about to exit, so it must begin no more
/// calls either.
struct CloseOnDrop<'a>(&'a TaskTracker);

impl Drop for CloseOnDrop<'_> {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// The calls that go on although nobody waits for their responses.
struct LeftBehindCount {
    max: usize,
    /// Below half of the cap no one is refused, so a healthy server's calls take no lock.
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
        // A caller that hangs up on many calls at once can hold any number. Only half of the cap
        // counts against the others, or it could lock them all out.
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
        self.calls.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One call's place in the count of those left behind.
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

/// After a 429 clients wait and keep their book. After a 500 they would fetch a new one, and so use
/// up their rate limit.
fn not_now(message: &'static str) -> Refusal {
    Refusal::rate_limited(message, RETRY_AFTER)
}
