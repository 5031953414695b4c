//! The three drivers behind one type. sqlx's `Any` driver cannot wrap an existing pool.

use std::fmt;
use std::sync::Arc;

use sqlx::pool::PoolConnection;
use sqlx::{AssertSqlSafe, Connection as _, Row as _};

use super::statements::{Dialect, Sql};
use crate::UnixMillis;

/// A `PgPool`, `MySqlPool` or `SqlitePool`. Each converts into this.
#[derive(Clone)]
pub struct SqlPool(Pool);

macro_rules! drivers {
    ($($feature:literal $driver:ident $row:ty),*) => {
        #[derive(Clone)]
        enum Pool {
            $(#[cfg(feature = $feature)] $driver(sqlx::Pool<sqlx::$driver>),)*
        }

        pub(super) enum Row {
            $(#[cfg(feature = $feature)] $driver($row),)*
        }

        $(
            #[cfg(feature = $feature)]
            impl From<sqlx::Pool<sqlx::$driver>> for SqlPool {
                fn from(pool: sqlx::Pool<sqlx::$driver>) -> Self {
                    Self(Pool::$driver(pool))
                }
            }

            #[cfg(feature = $feature)]
            impl From<$row> for Row {
                fn from(row: $row) -> Self {
                    Self::$driver(row)
                }
            }
        )*

        impl SqlPool {
            pub(super) fn dialect(&self) -> Dialect {
                match self.0 {
                    $(#[cfg(feature = $feature)] Pool::$driver(_) => Dialect::$driver,)*
                }
            }
        }
    };
}

drivers! {
    "postgres" Postgres sqlx::postgres::PgRow,
    "mysql" MySql sqlx::mysql::MySqlRow,
    "sqlite" Sqlite sqlx::sqlite::SqliteRow
}

/// Compiles `$body` once for each driver.
macro_rules! with_driver {
    ($value:expr, $kind:ident($inner:ident) => $body:expr) => {
        match $value {
            #[cfg(feature = "postgres")]
            $kind::Postgres($inner) => $body,
            #[cfg(feature = "mysql")]
            $kind::MySql($inner) => $body,
            #[cfg(feature = "sqlite")]
            $kind::Sqlite($inner) => $body,
        }
    };
}

/// The SQL is safe: only a validated table name is ever written into it.
macro_rules! query {
    ($sql:expr, $values:expr) => {
        $values.iter().fold(sqlx::query(AssertSqlSafe(Arc::clone($sql))), |query, value| {
            match *value {
                Value::Text(text) => query.bind(text),
                Value::Integer(integer) => query.bind(integer),
            }
        })
    };
}

/// Runs `$work` on a connection, which goes back to the pool only if that ends well.
macro_rules! with_connection {
    ($pool:expr, |$connection:ident| $work:expr) => {
        with_driver!(&$pool.0, Pool(pool) => {
            // Closing an in-memory SQLite database would lose it, and SQLite has no network to fail.
            let is_local = $pool.dialect() == Dialect::Sqlite;
            let mut lease = Lease { connection: pool.acquire().await?, keep: is_local };
            let $connection = &mut *lease.connection;
            let result: sqlx::Result<_> = async { $work }.await;
            lease.keep |= result.as_ref().err().is_none_or(is_duplicate);
            result
        })
    };
}

/// Closes a connection whose work failed or was cancelled. It may lead to a silent server or a
/// demoted one, where sqlx would keep it; or be inside a transaction that sqlx knows nothing of,
/// where a later spend would never be committed.
struct Lease<D: sqlx::Database> {
    connection: PoolConnection<D>,
    keep: bool,
}

impl<D: sqlx::Database> Drop for Lease<D> {
    fn drop(&mut self) {
        if !self.keep {
            self.connection.close_on_drop();
        }
    }
}

pub(super) fn is_duplicate(error: &sqlx::Error) -> bool {
    error.as_database_error().is_some_and(|error| error.is_unique_violation())
}

impl SqlPool {
    /// Gives the number of rows that matched.
    pub(super) async fn execute(&self, sql: &Sql, values: &[Value<'_>]) -> sqlx::Result<u64> {
        with_connection!(self, |connection| Ok(query!(sql, values)
            .execute(connection)
            .await?
            .rows_affected()))
    }

    /// Reads to the end of the result: only then has SQLite committed a statement that writes.
    pub(super) async fn fetch(&self, sql: &Sql, values: &[Value<'_>]) -> sqlx::Result<Option<Row>> {
        with_connection!(self, |connection| Ok(query!(sql, values)
            .fetch_all(connection)
            .await?
            .pop()
            .map(Row::from)))
    }

    /// Both statements in one transaction.
    pub(super) async fn execute_then_fetch(
        &self,
        write: &Sql,
        write_values: &[Value<'_>],
        read: &Sql,
        read_values: &[Value<'_>],
    ) -> sqlx::Result<Option<Row>> {
        with_connection!(self, |connection| {
            let mut transaction = connection.begin().await?;
            query!(write, write_values).execute(&mut *transaction).await?;
            let row = query!(read, read_values).fetch_optional(&mut *transaction).await?;
            transaction.commit().await?;
            Ok(row.map(Row::from))
        })
    }

    pub(super) async fn run_script(&self, sql: &Sql) -> sqlx::Result<()> {
        let script = sqlx::raw_sql(AssertSqlSafe(Arc::clone(sql)));
        with_driver!(&self.0, Pool(pool) => script.execute(pool).await.map(drop))
    }
}

impl fmt::Debug for SqlPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SqlPool").field(&self.dialect()).finish()
    }
}

impl Row {
    /// Unchecked, because MySQL's columns are binary. The bytes must still be UTF-8.
    pub(super) fn text(&self, column: &str) -> sqlx::Result<Option<&str>> {
        with_driver!(self, Self(row) => row.try_get_unchecked(column))
    }

    pub(super) fn optional_integer(&self, column: &str) -> sqlx::Result<Option<u64>> {
        let integer: Option<i64> = with_driver!(self, Self(row) => row.try_get(column))?;
        Ok(integer.map(|integer| integer.try_into().unwrap_or(0)))
    }

    /// For a column that is `NOT NULL`.
    pub(super) fn integer(&self, column: &str) -> sqlx::Result<u64> {
        self.optional_integer(column).map(Option::unwrap_or_default)
    }
}

#[derive(Clone, Copy)]
pub(super) enum Value<'a> {
    Text(Option<&'a str>),
    Integer(i64),
}

impl<'a> From<&'a str> for Value<'a> {
    fn from(text: &'a str) -> Self {
        Self::Text(Some(text))
    }
}

impl From<UnixMillis> for Value<'_> {
    fn from(time: UnixMillis) -> Self {
        Self::Integer(time.0.try_into().unwrap_or(i64::MAX))
    }
}
