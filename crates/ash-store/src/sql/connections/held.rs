//! Taking connections from the pool, and keeping them from one batch to the next.
//!
//! This works around two properties of sqlx's pool. It pings each connection that is returned,
//! which costs a round trip. And its pings have no timeout, so they hang on a connection that the
//! network has silently dropped.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use sqlx::Pool;
use sqlx::pool::PoolConnection;
use tokio::time::{Instant, timeout};

use crate::lock;
use crate::sql::driver::Driver;
use crate::sql::failure::Failure;
use crate::sql::options::Options;

/// How long the store reuses a connection before it returns it to the pool. The time is shorter if
/// the application shares the pool.
const HOLD_OWN: Duration = Duration::from_millis(250);
const HOLD_SHARED: Duration = Duration::from_millis(10);

/// A ping of an idle connection may take the timeout divided by this. That leaves enough time to
/// test the other connections, open a new one and run the statement.
const PING_SHARE: u32 = 4;

pub(super) struct HeldConnections<D: Driver> {
    pool: Pool<D>,
    owns_pool: bool,
    timeout: Duration,
    /// Taken from the pool, and not in use by a session.
    spare: Mutex<Vec<HeldConnection<D>>>,
}

pub(super) struct HeldConnection<D: Driver> {
    pub(super) connection: PoolConnection<D>,
    release_at: Instant,
}

impl<D: Driver> HeldConnections<D> {
    pub(super) fn new(pool: Pool<D>, options: &Options) -> Self {
        let Options { owns_pool, timeout, .. } = *options;
        Self { pool, owns_pool, timeout, spare: Mutex::default() }
    }

    pub(super) async fn take(
        self: &Arc<Self>,
        limit: Duration,
    ) -> Result<HeldConnection<D>, Failure> {
        if let Some(spare) = lock(&self.spare).pop() {
            return Ok(spare);
        }
        let Ok(connection) = timeout(limit, self.acquire(limit / PING_SHARE)).await else {
            self.test_idle();
            return Err(Failure::TimedOut);
        };
        let connection = connection.map_err(D::failure)?;
        let release_at = Instant::now() + if self.owns_pool { HOLD_OWN } else { HOLD_SHARED };
        let timer = ReleaseTimer { held: Arc::clone(self), release_at };
        tokio::spawn(async move {
            tokio::time::sleep_until(timer.release_at).await;
            drop(timer);
        });
        Ok(HeldConnection { connection, release_at })
    }

    /// Acquires a connection, with a timeout on the pool's ping of an idle one. The pool would wait
    /// for ever on a connection that a NAT or load balancer has dropped. Cancelling `acquire`
    /// closes that connection.
    async fn acquire(&self, ping_limit: Duration) -> sqlx::Result<PoolConnection<D>> {
        if !D::IS_EMBEDDED && self.pool.num_idle() > 0 {
            match timeout(ping_limit, self.pool.acquire()).await {
                Ok(result) => return result,
                Err(_) => self.test_idle(),
            }
        }
        self.pool.acquire().await
    }

    /// Keeps a sound connection for the next session, unless the application may be waiting for it.
    pub(super) fn put_back(&self, held: HeldConnection<D>) {
        let mut spare = lock(&self.spare);
        if Instant::now() < held.release_at && (self.owns_pool || self.pool_has_room()) {
            spare.push(held);
        } else {
            drop(spare);
            release(held.connection, self.timeout);
        }
    }

    fn pool_has_room(&self) -> bool {
        self.pool.num_idle() > 0 || self.pool.size() < self.pool.options().get_max_connections()
    }

    /// Pings all idle connections at once, and closes those that do not answer. If one connection
    /// hangs, the others may too, and finding them one at a time would cost a timeout each.
    pub(super) fn test_idle(&self) {
        let spare = std::mem::take(&mut *lock(&self.spare));
        let idle = std::iter::from_fn(|| self.pool.try_acquire()).take(self.pool.num_idle());
        let connections: Vec<_> =
            spare.into_iter().map(|held| held.connection).chain(idle).collect();
        for connection in connections {
            release(connection, self.timeout / PING_SHARE);
        }
    }
}

/// Returns a connection to its pool, or closes it if it does not answer the pool's ping within
/// `limit`. A hung connection would otherwise occupy a slot in the pool.
fn release<D: Driver>(mut connection: PoolConnection<D>, limit: Duration) {
    match tokio::runtime::Handle::try_current() {
        Ok(runtime) if !D::IS_EMBEDDED => {
            runtime.spawn(async move { timeout(limit, connection.return_to_pool()).await });
        }
        _ => discard(connection),
    }
}

/// Closes a connection at once, and frees its place in the pool. One to an embedded database goes
/// back to the pool instead.
pub(super) fn discard<D: Driver>(connection: PoolConnection<D>) {
    if !D::IS_EMBEDDED {
        drop(connection.detach());
    }
}

/// A guard that returns overdue spare connections to the pool. It does so in `Drop`, so that this
/// also happens if the runtime shuts down.
struct ReleaseTimer<D: Driver> {
    held: Arc<HeldConnections<D>>,
    release_at: Instant,
}

impl<D: Driver> Drop for ReleaseTimer<D> {
    fn drop(&mut self) {
        let is_due = |held: &mut HeldConnection<D>| held.release_at <= self.release_at;
        let due: Vec<_> = lock(&self.held.spare).extract_if(.., is_due).collect();
        due.into_iter().for_each(|held| release(held.connection, self.held.timeout));
    }
}
