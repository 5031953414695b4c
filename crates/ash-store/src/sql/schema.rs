//! Creating the tables.

use std::time::Duration;

use super::statements::Dialect;
use super::{SqlStore, limited};
use crate::ConnectError;

/// The version that the files in `schema/` create.
const VERSION: u64 = 1;

/// Set-up may have to wait for another instance's.
pub(super) const SETUP_TIMEOUT: Duration = Duration::from_secs(30);

impl SqlStore {
    /// Creates the tables if they are missing. Any number of instances may call this at once.
    ///
    /// If the tables are there it only reads, so the account needs no right to create any. The
    /// same SQL is in this crate's `schema/` folder. The application's own migrations table is
    /// left alone.
    pub async fn migrate(&self) -> Result<(), ConnectError> {
        limited(SETUP_TIMEOUT, self.set_up()).await?
    }

    async fn set_up(&self) -> sqlx::Result<Result<(), ConnectError>> {
        let Self { pool, sql, .. } = self;
        if pool.dialect() == Dialect::MySql
            && pool.fetch(&"SELECT 1 FROM DUAL WHERE @@autocommit = 0".into(), &[]).await?.is_some()
        {
            return Ok(Err(ConnectError::AutocommitOff));
        }
        let version = unless_refused(pool.fetch(&sql.version, &[]).await)?.flatten();
        match version.map(|row| row.optional_integer("version")).transpose()?.flatten() {
            Some(VERSION) => return Ok(Ok(())),
            Some(newer @ VERSION..) => return Ok(Err(ConnectError::NewerSchema(newer))),
            _ => {}
        }
        let exists = unless_refused(pool.fetch(&sql.table_exists, &[]).await)?.is_some();
        if exists && unless_refused(pool.fetch(&sql.get, &["".into()]).await)?.is_none() {
            return Ok(Err(ConnectError::ForeignTable));
        }
        pool.run_script(&sql.schema).await.map(Ok)
    }
}

/// `None` where the database refused the query, as it does for a missing table or column.
fn unless_refused<T>(result: sqlx::Result<T>) -> sqlx::Result<Option<T>> {
    match result {
        Err(sqlx::Error::Database(_)) => Ok(None),
        result => result.map(Some),
    }
}
