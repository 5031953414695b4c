//! SQL stores from URLs, with pools that suit them.

use std::sync::Arc;
use std::time::Duration;

use sqlx::pool::PoolOptions;
use sqlx::{ConnectOptions, Connection, Database};

use super::schema::SETUP_TIMEOUT;
use super::{SqlPool, SqlStore, limited};
use crate::{ConnectError, Store, spawn_cleanup};

const CLEANUP_PERIOD: Duration = Duration::from_secs(60);

/// A connection that was idle for this long is tested before use.
const TRUSTED_IDLE: Duration = Duration::from_secs(1);

type Opened = Result<Arc<dyn Store>, ConnectError>;

#[cfg(feature = "postgres")]
pub(crate) async fn postgres(url: &str) -> Opened {
    start(server_pool::<sqlx::Postgres>(url).await?).await
}

#[cfg(feature = "mysql")]
pub(crate) async fn mysql(url: &str) -> Opened {
    start(server_pool::<sqlx::MySql>(url).await?).await
}

#[cfg(feature = "sqlite")]
pub(crate) async fn sqlite(url: &str) -> Opened {
    use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous};

    // With less than `Full`, a power cut can undo a spend.
    let options = parse::<SqliteConnectOptions>(url)?
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full);
    // Switching to WAL ignores the busy time-out, so instances that start together take turns here.
    let first = limited(SETUP_TIMEOUT, async {
        loop {
            match options.connect().await {
                Err(sqlx::Error::Database(error)) if error.message().contains("is locked") => {
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
                result => return result,
            }
        }
    });
    // An in-memory database vanishes with its last connection, so the pool's hook holds this one.
    let anchor = std::sync::Mutex::new(first.await?);
    // SQLite has one writer. A queue for one connection is fairer and faster than its busy loop.
    let pool = pool_options::<sqlx::Sqlite>().max_connections(1).after_connect(move |_, _| {
        let _ = &anchor;
        Box::pin(async { Ok(()) })
    });
    start(pool.connect_lazy_with(options)).await
}

#[cfg(any(feature = "postgres", feature = "mysql"))]
async fn server_pool<D: Database>(url: &str) -> Result<sqlx::Pool<D>, ConnectError> {
    let options: <D::Connection as Connection>::Options = parse(url)?;
    // A pool would retry a refused connection, and then report only that it timed out.
    limited(SETUP_TIMEOUT, async { options.connect().await?.close().await }).await?;
    Ok(pool_options().connect_lazy_with(options))
}

/// sqlx's own message can quote part of the URL.
fn parse<O: ConnectOptions>(url: &str) -> Result<O, ConnectError> {
    url.parse().map_err(|_| {
        ConnectError::Url(
            "a host, port or option is malformed; percent-encode any / ? # or @ in a password",
        )
    })
}

/// By default a pool spends a round trip on testing every connection that it hands out.
fn pool_options<D: Database>() -> PoolOptions<D> {
    PoolOptions::<D>::new().test_before_acquire(false).before_acquire(|connection, about| {
        Box::pin(async move {
            if about.idle_for > TRUSTED_IDLE {
                connection.ping().await?;
            }
            Ok(true)
        })
    })
}

async fn start(pool: impl Into<SqlPool>) -> Opened {
    let store = Arc::new(SqlStore::new(pool));
    store.migrate().await?;
    spawn_cleanup(&store, CLEANUP_PERIOD);
    Ok(store)
}
