//! One task owns the store's connection. Callers hand it their operations.

mod inbox;
mod owner;
mod request;
mod state;
mod under_way;
mod waiting;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use deadpool_redis::redis::FromRedisValue;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout};

use super::age::Reading;
use super::script::{self, Operation};
use super::session::{Session, Settings};
use crate::{ConnectError, StoreAge, StoreError, lock};
use inbox::Inbox;
use owner::{Owner, Shared};
use request::Request;

/// The task counts as stalled once its inbox has gone unread for this long, or for the store's
/// timeout if that is longer.
const SHORTEST_STALL: Duration = Duration::from_secs(1);

/// The task ends when this is dropped.
pub(super) struct ConnectionTask {
    shared: Arc<Shared>,
    task: Mutex<RunningTask>,
}

struct RunningTask {
    handle: JoinHandle<()>,
    since: Instant,
}

impl ConnectionTask {
    pub(super) async fn start(settings: Settings) -> Result<Self, ConnectError> {
        let session = Session::open_first(&settings).await?;
        let (settings, inbox) = (Arc::new(settings), Inbox::default());
        let shared = Arc::new(Shared { settings, inbox, history: Mutex::default() });
        Ok(Self { task: Mutex::new(RunningTask::spawn(&shared, Some(session))), shared })
    }

    pub(super) fn settings(&self) -> &Settings {
        &self.shared.settings
    }

    /// Runs an operation. If the connection is dead or no longer leads to a primary, it retries
    /// once on a new one. Dropping this future before the operation is sent cancels it.
    pub(super) async fn run<T: FromRedisValue>(
        &self,
        operation: Operation,
    ) -> Result<T, StoreError> {
        let (caller, reply) = oneshot::channel();
        let unread_for = self.shared.inbox.push(Request::new(operation, caller));
        self.replace_idle_task(unread_for);
        match timeout(self.settings().timeout, reply).await {
            Ok(Ok(reply)) => script::read(reply?).map_err(StoreError::backend),
            Ok(Err(_)) => Err(StoreError::backend("the runtime of the store's task has ended")),
            Err(_) => Err(StoreError::TimedOut),
        }
    }

    pub(super) async fn age(&self) -> Option<StoreAge> {
        if !lock(&self.shared.history).may_have_age() {
            return None;
        }
        let asked_at = Instant::now();
        let reply: String = self.run(self.settings().uptime_operation()).await.ok()?;
        let latest = Reading { uptime: reply.parse().ok()?, asked_at, answered_at: Instant::now() };
        lock(&self.shared.history).age(&latest)
    }

    /// Restarts the task on the caller's runtime if it has ended or stalled. That happens if the
    /// store was built on a Tokio runtime that has since shut down, or that is no longer polled.
    fn replace_idle_task(&self, inbox_unread_for: Duration) {
        let stall = self.settings().timeout.max(SHORTEST_STALL);
        let mut task = lock(&self.task);
        let is_stalled = inbox_unread_for >= stall && task.since.elapsed() >= stall;
        if is_stalled || task.handle.is_finished() {
            *task = RunningTask::spawn(&self.shared, None);
        }
    }
}

impl RunningTask {
    fn spawn(shared: &Arc<Shared>, session: Option<Session>) -> Self {
        let handle = tokio::spawn(Owner::new(Arc::clone(shared), session).run());
        Self { handle, since: Instant::now() }
    }
}

impl Drop for RunningTask {
    fn drop(&mut self) {
        self.handle.abort();
    }
}
