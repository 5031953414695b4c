//! Manages database connections: how many are used, their timeouts, and stall detection.

mod held;
mod session;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use sqlx::Pool;
use tokio::sync::Semaphore;

pub(super) use session::Session;

use super::driver::Driver;
use super::failure::Failure;
use super::options::Options;
use super::statement::{Statement, Tables};
use held::HeldConnections;

/// The most connections that a store uses at once. With batching, it needs no more.
const MAX_SESSIONS: usize = 6;

/// The most statements that may go on running in the server after we have given up on them.
const MAX_ABANDONED: usize = 8;

/// What all of one store's sessions share.
pub(super) struct Connections<D: Driver> {
    held: Arc<HeldConnections<D>>,
    pub(super) max_sessions: usize,
    session_permits: Arc<Semaphore>,
    table_name: Box<str>,
    tables: Tables,
    /// A unique word that is put in a SQL comment before each statement. The store uses it to find
    /// its own statements among those that the server is running.
    label: String,
    /// How many statements may still be running on connections that we closed.
    abandoned: AtomicUsize,
    max_abandoned: usize,
    /// The last check found a stall, which has been logged.
    is_stalled: AtomicBool,
    is_behind_pooler: bool,
    /// Set after a serialization failure, which shows that the server's default isolation level is
    /// stricter than `READ COMMITTED`.
    has_strict_isolation: AtomicBool,
}

impl<D: Driver> Connections<D> {
    pub(super) fn new(pool: Pool<D>, options: &Options) -> Self {
        let pool_size = pool.options().get_max_connections() as usize;
        // SQLite has one writer, and queueing here is fairer and faster than its busy-wait loop.
        let max_sessions = if D::IS_EMBEDDED { 1 } else { pool_size.min(MAX_SESSIONS) };
        Self {
            held: Arc::new(HeldConnections::new(pool, options)),
            max_sessions,
            session_permits: Arc::new(Semaphore::new(max_sessions)),
            table_name: options.table.clone(),
            tables: Tables::new(&options.table, D::QUOTE),
            label: format!("ash-{:016x}", RandomState::new().hash_one(&options.table)),
            abandoned: AtomicUsize::new(0),
            max_abandoned: pool_size.div_ceil(2).min(MAX_ABANDONED),
            is_stalled: AtomicBool::new(false),
            is_behind_pooler: options.pgbouncer && D::HAS_PGBOUNCER,
            has_strict_isolation: AtomicBool::new(false),
        }
    }

    /// Waits for a connection. `limit` applies to that wait, and then to each statement.
    pub(super) async fn session(self: Arc<Self>, limit: Duration) -> Result<Session<D>, Failure> {
        let permit = Arc::clone(&self.session_permits).acquire_owned();
        let permit = tokio::time::timeout(limit, permit).await;
        let permit = permit.ok().and_then(Result::ok).ok_or(Failure::TimedOut)?;
        let connection = self.held.take(limit).await?;
        let mut session = Session::new(Arc::clone(&self), connection, permit, limit);
        self.check_for_stall(&mut session).await?;
        Ok(session)
    }

    /// Notes that a connection was closed in the middle of a statement.
    fn note_abandoned(&self) {
        if !D::IS_EMBEDDED {
            self.abandoned.fetch_add(1, Relaxed);
            self.held.test_idle();
        }
    }

    /// Fails if too many abandoned statements are still running in the server.
    ///
    /// Closing a connection does not cancel its statement. If the store kept opening new
    /// connections during a stall, it would use up all of the server's sessions.
    ///
    /// But timeouts can also mean that the old server is gone, and then new connections are the
    /// fix. To tell the two apart, this asks the server over the new connection how many of the
    /// store's statements it is still running.
    async fn check_for_stall(&self, session: &mut Session<D>) -> Result<(), Failure> {
        if self.abandoned.load(Relaxed) < self.max_abandoned {
            return Ok(());
        }
        let Some(query) = D::running_statements(&self.label) else { return Ok(()) };
        let running = match session.run(Statement::new(query)).await {
            Ok(outcome) => outcome.rows.len(),
            // Assume no stall. Only this query can clear one, so the store would otherwise refuse
            // all work for ever.
            Err(error) if error.is_refusal() => {
                tracing::warn!(%error, "could not ask the database whether it is stalled");
                0
            }
            Err(error) => return Err(error),
        };
        self.abandoned.store(running, Relaxed);
        let is_stalled = running >= self.max_abandoned;
        let was_stalled = self.is_stalled.swap(is_stalled, Relaxed);
        if !is_stalled {
            return Ok(());
        }
        let failure = Failure::Stalled(running);
        if !was_stalled {
            tracing::error!("{failure}");
        }
        Err(failure)
    }
}
