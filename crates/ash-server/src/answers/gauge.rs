//! The metric for how much of `answer_budget` is in use.
//!
//! Answers expire even when no request arrives. So a task updates the gauge once a second, until
//! all answers have expired.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use tokio::runtime::Handle;

use crate::adapter::Adapter;
use crate::adapter::server::Server;

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct BudgetGauge {
    has_task: Arc<AtomicBool>,
}

/// Clears `has_task` when the task ends, or when its runtime stops and drops it, so that a new task
/// can start.
struct ClearOnDrop(Arc<AtomicBool>);

impl Drop for ClearOnDrop {
    fn drop(&mut self) {
        self.0.store(false, SeqCst);
    }
}

/// Starts the task, unless it is running. The memory store also works without a tokio runtime, and
/// the gauge is then not set.
pub(super) fn watch_budget<A: Adapter>(server: &Server<A>) {
    let has_task = &server.state().keeping.gauge.has_task;
    if has_task.load(SeqCst) || has_task.swap(true, SeqCst) {
        return;
    }
    let (running, server) = (ClearOnDrop(Arc::clone(has_task)), server.downgrade());
    let Ok(runtime) = Handle::try_current() else { return };
    runtime.spawn(async move {
        let _running = running;
        loop {
            let used = server().map_or(0.0, |server| {
                server.state().keeping.budget.used_ratio(server.state().now().into())
            });
            metrics::gauge!("ash_answer_budget_used_ratio").set(used);
            if used == 0.0 {
                return;
            }
            tokio::time::sleep(INTERVAL).await;
        }
    });
}
