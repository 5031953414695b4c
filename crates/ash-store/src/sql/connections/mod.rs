//! The way to a database: connections, time limits, and a bound on what a stall can take.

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

/// The most connections that a store uses at once. Batches make more unnecessary.
const MAX_SESSIONS: usize = 6;

/// The most statements that may go on running in the server after we have given up on them.
const MAX_ABANDONED: usize = 8;

/// What all of one store's sessions share.
pub(super) struct Connections<D: Driver> {
    held: Arc<HeldConnections<D>>,
    session_permits: Arc<Semaphore>,
    table_name: Box<str>,
    tables: Tables,
    /// A word in a comment before each statement, by which the store can find its own among those
    /// that the server is running.
    label: String,
    /// How many statements may still be running on connections that we closed.
    abandoned: AtomicUsize,
    max_abandoned: usize,
    /// The last check found a stall, which has been logged.
    is_stalled: AtomicBool,
    is_behind_pooler: bool,
    /// The server has shown a default isolation level under which writers fail each other.
    has_strict_isolation: AtomicBool,
}

impl<D: Driver> Connections<D> {
    pub(super) fn new(pool: Pool<D>, options: &Options) -> Self {
        let pool_size = pool.options().get_max_connections() as usize;
        // Where there is one writer, a queue is fairer and faster than the database's busy loop.
        let max_sessions = if D::IS_EMBEDDED { 1 } else { pool_size.min(MAX_SESSIONS) };
        Self {
            held: Arc::new(HeldConnections::new(pool, options)),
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

    /// Closing a connection does not end a statement that waits in the server, so a store that went
    /// on opening new ones during a stall would take every session that the server has.
    ///
    /// From here a stall looks the same as an address that has gone silent, after which new
    /// connections are the cure. So this asks the server, as a new connection reaches it, how many
    /// of the abandoned statements it is really running.
    async fn check_for_stall(&self, session: &mut Session<D>) -> Result<(), Failure> {
        if self.abandoned.load(Relaxed) < self.max_abandoned {
            return Ok(());
        }
        let Some(query) = D::running_statements(&self.label) else { return Ok(()) };
        let running = match session.run(Statement::new(query)).await {
            Ok(outcome) => outcome.rows.len(),
            // Refusing all work here would never end, since only this question can end it.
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
