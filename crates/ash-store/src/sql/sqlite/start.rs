//! Starting on SQLite: the URL, the file, the tables and the settings.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use sqlx::ConnectOptions;
use sqlx::sqlite::{
    Sqlite, SqliteConnectOptions, SqliteConnection, SqliteJournalMode, SqliteSynchronous,
};

use crate::sql::checks::UnsafeSetting;
use crate::sql::connections::Session;
use crate::sql::database::StartUp;
use crate::sql::open::{pool_options, start, within_setup_time};
use crate::sql::options::Options;
use crate::sql::statement::Statement;
use crate::{ConnectError, Store};

const UNSAFE_SETTINGS: [UnsafeSetting; 1] = [UnsafeSetting {
    name: "synchronous is below FULL",
    query: "SELECT 1 FROM pragma_synchronous WHERE synchronous < 2",
}];

pub(crate) async fn open(url: &str) -> Result<Arc<dyn Store>, ConnectError> {
    // sqlx's own message can quote part of the URL.
    let file: SqliteConnectOptions = url.parse().map_err(|_| {
        ConnectError::Url(
            "the path is malformed, or an option is unknown or malformed; SQLite takes only mode, \
             cache, immutable and vfs, and `SqlStore::table` sets the table's name",
        )
    })?;
    // With less than `Full`, a power cut can undo a spend.
    let file = file
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full);
    // An in-memory database vanishes with its last connection, so the pool's hook holds this one.
    let first = Mutex::new(within_setup_time::<Sqlite, _>(connect_when_unlocked(&file)).await?);
    let pool = pool_options::<Sqlite>().max_connections(1).after_connect(move |_, _| {
        let _ = &first;
        Box::pin(async { Ok(()) })
    });
    start(pool.connect_lazy_with(file).into(), Options::default()).await
}

/// Connects, and retries while the file is locked. Switching to WAL ignores the busy timeout, so
/// instances that start together would otherwise fail.
async fn connect_when_unlocked(file: &SqliteConnectOptions) -> sqlx::Result<SqliteConnection> {
    loop {
        match file.connect().await {
            Err(sqlx::Error::Database(error)) if error.message().contains("is locked") => {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            result => return result,
        }
    }
}

#[async_trait]
impl StartUp for Session<Sqlite> {
    async fn start_up(&mut self) -> Result<(), ConnectError> {
        if !self.has_every_table().await? {
            let creation = self.with_table_name(include_str!("../../../schema/sqlite.sql"));
            self.run(Statement::new(creation)).await?;
        }
        self.warn_unless_durable(&UNSAFE_SETTINGS).await;
        Ok(())
    }
}
