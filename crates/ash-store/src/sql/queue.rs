//! Group commit: operations of one kind that wait at the same moment run as one batch.
//!
//! A lone operation starts at once, and those that arrive while it runs make up the next batch.
//! Batches run in tasks of their own, so a caller that goes away cannot interrupt a statement that
//! others share. Each queue has a window and a backlog, which do the [shedding](crate::shedding).

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

use super::database::{Database, Sessions};
use super::failure::Failure;
use super::fence::Fence;
use crate::shedding::{Backlog, Flight, Queued, Window, longest_wait};
use crate::{StoreError, lock};

/// Running one batch at a time gives the largest batches. A second one starts only if this many
/// operations are waiting, or if the first has run for `SLOW_BATCH` and may be stuck on a lock.
const BACKLOG: usize = 8;
const SLOW_BATCH: Duration = Duration::from_millis(50);

/// How long background operations are collected before they run. Larger batches need fewer commits,
/// which leaves more for the operations that requests wait for.
const BACKGROUND_DELAY: Duration = Duration::from_millis(10);

const MAX_BATCH_OPERATIONS: usize = 128;

/// The size limit of a batch. It is far below any server's message limit, so only a single
/// oversized record can exceed that.
const MAX_BATCH_BYTES: usize = 512 * 1024;

/// One kind of thing that the store does with its tables.
pub(super) trait Operation: Sized + Send + Sync + 'static {
    type Output: Send + Sync + 'static;

    /// Whether no request waits for this operation. Such operations are collected for
    /// [`BACKGROUND_DELAY`], and use at most one connection.
    const IS_BACKGROUND: bool = false;

    /// The key of the operation's row. A batch is sorted by it, so that all instances lock rows in
    /// the same order and avoid deadlocks.
    fn key(&self) -> &str;

    /// The size of the operation's large values, which counts towards [`MAX_BATCH_BYTES`].
    fn bytes(&self) -> usize {
        0
    }

    /// Runs a batch, and removes each operation from it as it is answered. If the database refuses
    /// a statement, the remaining operations have changed nothing, and are retried in smaller
    /// batches.
    fn run(
        database: &mut dyn Database,
        fence: &Fence,
        batch: &mut Vec<Waiting<Self>>,
    ) -> impl Future<Output = Result<(), Failure>> + Send;
}

/// An operation, with the channel for its result.
pub(super) struct Waiting<O: Operation> {
    pub(super) operation: O,
    caller: oneshot::Sender<Result<O::Output, StoreError>>,
    queued_at: Instant,
}

impl<O: Operation> Waiting<O> {
    pub(super) fn answer(self, output: O::Output) {
        let _ = self.caller.send(Ok(output));
    }
}

impl<O: Operation> Queued for Waiting<O> {
    fn queued_at(&self) -> Instant {
        self.queued_at
    }

    fn is_wanted(&self) -> bool {
        !self.caller.is_closed()
    }

    fn shed(self) {
        let _ = self.caller.send(Err(StoreError::Overloaded));
    }
}

/// The operations of a batch, without their callers.
pub(super) fn operations<O: Operation>(batch: &[Waiting<O>]) -> Vec<&O> {
    batch.iter().map(|waiting| &waiting.operation).collect()
}

pub(super) struct Queue<O: Operation> {
    sessions: Arc<dyn Sessions>,
    fence: Arc<Fence>,
    timeout: Duration,
    state: Mutex<State<O>>,
}

struct State<O: Operation> {
    waiting: Backlog<Waiting<O>>,
    window: Window,
    workers: usize,
    last_batch_at: Instant,
}

impl<O: Operation> Queue<O> {
    pub(super) fn new(
        sessions: &Arc<dyn Sessions>,
        fence: &Arc<Fence>,
        timeout: Duration,
    ) -> Arc<Self> {
        let now = Instant::now();
        let (waiting, window) = (Backlog::default(), Window::new(timeout, now));
        let state = Mutex::new(State { waiting, window, workers: 0, last_batch_at: now });
        Arc::new(Self { sessions: Arc::clone(sessions), fence: Arc::clone(fence), timeout, state })
    }

    /// Queues an operation, and returns its result once it is committed or has timed out. Dropping
    /// this future before the operation's batch starts cancels the operation.
    pub(super) async fn submit(self: &Arc<Self>, operation: O) -> Result<O::Output, StoreError> {
        let ((caller, mut answer), queued_at) = (oneshot::channel(), Instant::now());
        if let Some(worker) = self.push(Waiting { operation, caller, queued_at }) {
            tokio::spawn(worker.work());
        }
        let answer = match timeout(longest_wait(self.timeout), &mut answer).await {
            Ok(answer) => answer,
            // The workers may all be stuck, so the caller itself sheds what has not been sent.
            Err(_) => {
                lock(&self.state).shed_late(Instant::now());
                let left = self.timeout.saturating_sub(queued_at.elapsed());
                timeout(left, answer).await.map_err(|_| StoreError::TimedOut)?
            }
        };
        answer.map_err(|_| StoreError::backend("the runtime of the store's task has ended"))?
    }

    fn push(self: &Arc<Self>, waiting: Waiting<O>) -> Option<Worker<O>> {
        let (mut state, now) = (lock(&self.state), waiting.queued_at);
        state.shed_late(now);
        state.waiting.push(waiting);
        if !state.needs_worker(now) {
            return None;
        }
        state.workers += 1;
        state.last_batch_at = now;
        Some(Worker { queue: Arc::clone(self), is_counted: true, flight: None })
    }

    /// Takes the next batch, as large as the window allows. Where a second batch can run beside
    /// it, it takes at most half of the window.
    fn take_batch(&self) -> (Vec<Waiting<O>>, Flight) {
        let mut state = lock(&self.state);
        let (State { waiting, window, last_batch_at, .. }, now) = (&mut *state, Instant::now());
        *last_batch_at = now;
        let runs_alone = O::IS_BACKGROUND || !self.sessions.can_overlap();
        let share = if runs_alone { window.size() } else { window.size().div_ceil(2) };
        let room = window.room().min(share).min(MAX_BATCH_OPERATIONS);
        let (mut batch, mut bytes) = (Vec::new(), 0);
        let fits = |next: &Waiting<O>| {
            let is_first = bytes == 0;
            bytes += next.operation.bytes();
            is_first || bytes <= MAX_BATCH_BYTES
        };
        waiting.take(room, window, now, fits, &mut batch);
        let flight = window.send(batch.len(), now);
        drop(state);
        batch.sort_by(|a, b| a.operation.key().cmp(b.operation.key()));
        (batch, flight)
    }

    /// Runs a batch. If the database refuses it, each half is retried separately, until only the
    /// operation that caused the error fails.
    async fn run_batch(&self, database: &mut dyn Database, batch: Vec<Waiting<O>>) -> BatchEnd {
        let mut parts = vec![batch];
        while let Some(mut part) = parts.pop() {
            if part.is_empty() {
                continue;
            }
            match O::run(database, &self.fence, &mut part).await {
                Ok(()) => {}
                Err(failure) if !failure.is_refusal() => {
                    let timed_out = matches!(failure, Failure::TimedOut);
                    part.extend(parts.into_iter().flatten());
                    fail(part, failure);
                    return if timed_out { BatchEnd::TimedOut } else { BatchEnd::Broken };
                }
                Err(failure) if part.len() <= 1 => fail(part, failure),
                Err(_) => parts.extend([part.split_off(part.len() / 2), part]),
            }
            parts.iter_mut().for_each(|part| part.retain(Waiting::is_wanted));
        }
        BatchEnd::Answered
    }

    fn take_all(&self) -> Vec<Waiting<O>> {
        lock(&self.state).waiting.remove_until(Instant::now()).collect()
    }
}

/// What the end of a batch says about the database's speed.
enum BatchEnd {
    Answered,
    TimedOut,
    /// The connection failed, which says nothing about speed.
    Broken,
}

impl<O: Operation> State<O> {
    fn needs_worker(&self, now: Instant) -> bool {
        match self.workers {
            0 => true,
            1 if !O::IS_BACKGROUND && self.window.room() > 0 => {
                self.waiting.len() >= BACKLOG || now.duration_since(self.last_batch_at) > SLOW_BATCH
            }
            _ => false,
        }
    }

    fn has_full_batch(&self) -> bool {
        let bytes = || self.waiting.iter().map(|waiting| waiting.operation.bytes()).sum::<usize>();
        self.waiting.len() >= MAX_BATCH_OPERATIONS.min(self.window.size())
            || bytes() >= MAX_BATCH_BYTES
    }

    fn shed_late(&mut self, now: Instant) {
        self.waiting.shed_late(&self.window, now);
    }
}

fn fail<O: Operation>(mut batch: Vec<Waiting<O>>, failure: Failure) {
    let Some(last) = batch.pop() else { return };
    for waiting in batch {
        let _ = waiting.caller.send(Err(failure.describe()));
    }
    let _ = last.caller.send(Err(failure.into()));
}

/// Runs batches for as long as any operation waits and the window has room.
struct Worker<O: Operation> {
    queue: Arc<Queue<O>>,
    is_counted: bool,
    /// The batch that it is running.
    flight: Option<Flight>,
}

impl<O: Operation> Worker<O> {
    async fn work(mut self) {
        while self.stays() {
            let queue = &*self.queue;
            if O::IS_BACKGROUND && !lock(&queue.state).has_full_batch() {
                tokio::time::sleep(BACKGROUND_DELAY).await;
            }
            match queue.sessions.open(queue.timeout).await {
                Ok(mut database) => self.run_next_batch(&mut *database).await,
                // Fail nothing: operations that arrived during the wait have time for another try.
                Err(Failure::TimedOut) => tracing::warn!(
                    "the ASH store got no database connection in time; the database is down or \
                     stalled, or the application's own queries have taken the whole pool"
                ),
                Err(failure) => fail(queue.take_all(), failure),
            }
        }
    }

    async fn run_next_batch(&mut self, database: &mut dyn Database) {
        let (batch, flight) = self.queue.take_batch();
        if batch.is_empty() {
            return;
        }
        self.flight = Some(flight);
        let end = self.queue.run_batch(database, batch).await;
        self.flight = None;
        let window = &mut lock(&self.queue.state).window;
        window.release(flight);
        match end {
            BatchEnd::Answered => window.on_answer(flight, Instant::now()),
            BatchEnd::TimedOut => window.on_timeout(),
            BatchEnd::Broken => {}
        }
    }

    /// Whether this worker should go on. It checks for work and deregisters under one lock, or an
    /// operation could arrive in between and be left with no worker. If the window is full, the
    /// other worker is running and will pick up the rest.
    fn stays(&mut self) -> bool {
        let mut state = lock(&self.queue.state);
        state.shed_late(Instant::now());
        if state.waiting.is_empty() || state.window.room() == 0 {
            state.workers -= 1;
            self.is_counted = false;
        }
        self.is_counted
    }
}

/// A worker is dropped early when its runtime shuts down. The store may live on in another.
impl<O: Operation> Drop for Worker<O> {
    fn drop(&mut self) {
        if self.is_counted {
            let mut state = lock(&self.queue.state);
            if let Some(flight) = self.flight {
                state.window.release(flight);
            }
            state.workers -= 1;
            if state.workers == 0 {
                state.waiting = Backlog::default();
            }
        }
    }
}
