//! The SQL store's public type and its options.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::database::{Link, Sessions, Spend};
use super::fence::Fence;
use super::operations::{Hit, Read};
use super::options::{Options, SETUP_TIMEOUT};
use super::pool::SqlPool;
use super::queue::Queue;
use super::rows::{AnswerRow, Mark, NewRow};
use super::trial::try_every_statement;
use crate::{ConnectError, StoreError};

/// A store in PostgreSQL, MySQL, MariaDB or SQLite, on a sqlx 0.9 pool that you provide. To open
/// one from a URL instead, use [`connect`](crate::connect).
///
/// Operations that wait at the same moment share one statement and one commit. Make one store and
/// clone it: clones share their batches.
///
/// ```no_run
/// use ash_store::{SqlPool, SqlStore};
/// use std::{sync::Arc, time::Duration};
///
/// # async fn run(pool: impl Into<SqlPool>) -> Result<(), ash_store::ConnectError> {
/// let store = Arc::new(SqlStore::new(pool).table("shop_contexts")?);
/// store.migrate().await?;
/// ash_store::spawn_cleanup(&store, Duration::from_secs(60));
/// # Ok(()) }
/// ```
///
/// # Batches
///
/// - A batch has up to 128 operations. Each gets its own result, so a record that the database
///   refuses does not fail the others.
/// - At most two batches of a kind run at once. Kept answers are collected for 10 ms before they
///   are written, and use one connection.
/// - Batches shrink when the database is overloaded. An operation that cannot be sent in time fails
///   with [`StoreError::Overloaded`], and so does the oldest of more than 16,384 of one kind.
/// - Dropping an operation's future cancels it, unless its statement has started.
/// - A statement is retried after a deadlock or a serialization failure. The store changes no
///   setting of the pool's connections.
/// - A batch runs on the Tokio runtime of the call that started it. If that runtime ends, the
///   operations that were waiting fail, and the store goes on in the others.
///
/// # When the database hangs
///
/// The store closes a connection whose statement times out. It then sends one operation of that
/// kind at a time, until one is answered.
///
/// A server does not cancel a statement just because its client has disconnected, so the store
/// counts these abandoned statements. When they reach half the pool's size, or eight, it asks the
/// server how many are still running. While that many are, every operation is shed at once. If a
/// different server has taken over the address, service resumes within about twice the timeout.
///
/// The store finds its statements in `pg_stat_activity` or `information_schema.PROCESSLIST`, where
/// every account can see its own. So this limit does not work with `track_activities = off`, or on
/// a server that accepts connections but cannot answer even that query.
#[derive(Clone)]
pub struct SqlStore {
    pool: SqlPool,
    pub(super) options: Options,
    pub(super) sessions: Arc<dyn Sessions>,
    pub(super) fence: Arc<Fence>,
    pub(super) inserts: Arc<Queue<NewRow>>,
    pub(super) reads: Arc<Queue<Read>>,
    pub(super) spends: Arc<Queue<Spend>>,
    pub(super) links: Arc<Queue<Link>>,
    pub(super) marks: Arc<Queue<Mark>>,
    pub(super) hits: Arc<Queue<Hit>>,
    pub(super) answers: Arc<Queue<AnswerRow>>,
    /// Answers are large, so reading them must not hold up the reading of contexts.
    pub(super) answer_reads: Arc<Queue<Read>>,
}

impl SqlStore {
    /// A store in the table `ash_contexts`, from a `PgPool`, `MySqlPool` or `SqlitePool`.
    ///
    /// Give the store a pool of its own. In a shared one, slow transactions can hold every
    /// connection, and the store then sheds every request.
    pub fn new(pool: impl Into<SqlPool>) -> Self {
        Self::assemble(pool.into(), Options::default())
    }

    /// Sets the table's name. The store also uses two tables with that name and the suffixes
    /// `_counters` and `_schema`.
    pub fn table(self, name: &str) -> Result<Self, ConnectError> {
        let allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_';
        let starts_well = name.bytes().next().is_some_and(|first| !first.is_ascii_digit());
        if !starts_well || name.len() > 40 || !name.bytes().all(allowed) {
            return Err(ConnectError::TableName);
        }
        Ok(self.with(|options| options.table = name.into()))
    }

    /// Sets how long an operation may take, the wait for a connection included. The default is
    /// 2 seconds.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        self.with(|options| options.timeout = timeout)
    }

    /// Makes the store work through a PostgreSQL pooler in transaction mode, as `pgbouncer=true`
    /// does in a URL. It then keeps no prepared statement in a session, and each batch takes four
    /// round trips instead of one.
    ///
    /// PgBouncer also refuses a setting that sqlx sends by default, so leave that out of the pool:
    ///
    /// ```no_run
    /// # #[cfg(feature = "postgres")]
    /// # async fn run(url: &str) -> Result<(), Box<dyn std::error::Error>> {
    /// use ash_store::SqlStore;
    /// use ash_store::sqlx::postgres::{PgConnectOptions, PgPool};
    ///
    /// let options = url.parse::<PgConnectOptions>()?.extra_float_digits(None);
    /// let store = SqlStore::new(PgPool::connect_with(options).await?).pgbouncer();
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn pgbouncer(self) -> Self {
        self.with(|options| options.pgbouncer = true)
    }

    /// Turns the failover fence on for MySQL and MariaDB, as `failover_fence=true` does in a URL.
    /// On PostgreSQL it is on already, and SQLite has none.
    ///
    /// When a server with another `server_id` takes over, the store then voids the unspent contexts,
    /// the books and the chains not yet continued, since that server may lack their latest spends.
    /// Leave it off where several servers take writes at once: they would void each other's rows.
    #[must_use]
    pub fn failover_fence(self) -> Self {
        self.with(|options| options.failover_fence = Some(true))
    }

    /// Turns the failover fence off. A promoted replica that lacks the latest spends then accepts
    /// replays of those requests.
    #[must_use]
    pub fn dangerously_disable_failover_fence(self) -> Self {
        self.with(|options| options.failover_fence = Some(false))
    }

    /// Checks the tables, and creates those that are missing. Any number of instances may call this
    /// at once.
    ///
    /// It then tries each of the store's statements, on rows that it removes again, and fails if the
    /// database refuses one. It logs a warning if the database's commits are not durable.
    ///
    /// If the tables are there, the account needs no right to create or alter any. The same SQL is
    /// in this crate's `schema/` folder. The application's own migrations table is left alone.
    /// On MySQL the tables must be InnoDB's.
    pub async fn migrate(&self) -> Result<(), ConnectError> {
        tokio::time::timeout(SETUP_TIMEOUT, self.start_up())
            .await
            .map_err(|_| StoreError::TimedOut)?
    }

    async fn start_up(&self) -> Result<(), ConnectError> {
        let mut database = self.sessions.open(SETUP_TIMEOUT).await?;
        database.start_up().await?;
        let error = match self.fence.update_epoch(&mut *database).await {
            Ok(_) => match try_every_statement(&mut *database, self.fence.fencing()).await {
                Err(trial) if trial.failure.is_read_only() => trial.failure,
                result => return Ok(result?),
            },
            Err(failure) if failure.is_read_only() => failure,
            Err(failure) => return Err(failure.into()),
        };
        // The database is read-only, but may be promoted later. The first write then updates the
        // epoch.
        tracing::warn!(%error, "ASH cannot issue or spend contexts on this database yet");
        Ok(())
    }

    fn with(mut self, change: impl FnOnce(&mut Options)) -> Self {
        change(&mut self.options);
        Self::assemble(self.pool, self.options)
    }

    pub(super) fn assemble(pool: SqlPool, options: Options) -> Self {
        let (sessions, timeout) = (pool.0.sessions(&options), options.timeout);
        let (is_fenced, was_asked_for) =
            (pool.0.is_fenced(&options), options.failover_fence == Some(true));
        let fence = Arc::new(Fence::new(is_fenced, was_asked_for, Arc::clone(&sessions)));
        Self {
            inserts: Queue::new(&sessions, &fence, timeout),
            reads: Queue::new(&sessions, &fence, timeout),
            spends: Queue::new(&sessions, &fence, timeout),
            links: Queue::new(&sessions, &fence, timeout),
            marks: Queue::new(&sessions, &fence, timeout),
            hits: Queue::new(&sessions, &fence, timeout),
            answers: Queue::new(&sessions, &fence, timeout),
            answer_reads: Queue::new(&sessions, &fence, timeout),
            pool,
            options,
            sessions,
            fence,
        }
    }
}

impl fmt::Debug for SqlStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { pool, options, .. } = self;
        f.debug_struct("SqlStore").field("pool", pool).field("timeout", &options.timeout).finish()
    }
}
