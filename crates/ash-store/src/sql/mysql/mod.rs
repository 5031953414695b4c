//! MySQL and MariaDB.
//!
//! A context is spent at most once because its spend is one conditional `UPDATE`. InnoDB locks the
//! row and checks the condition on its latest version, at every isolation level. A page is spent by
//! inserting a row, whose key is unique. See `statements` for both, and `fence` for what holds
//! across a failover.

mod fence;
mod literal;
mod start;
mod statements;

use std::sync::Arc;

use sqlx::error::DatabaseError;
use sqlx::mysql::{MySql, MySqlConnection, MySqlDatabaseError, MySqlPool, MySqlQueryResult};

pub(crate) use start::open;

use super::driver::Driver;
use super::failure::Reason;
use super::pool::SqlPool;
use super::statement::{Message, Results};

impl From<MySqlPool> for SqlPool {
    fn from(pool: MySqlPool) -> Self {
        Self(Arc::new(pool))
    }
}

impl Driver for MySql {
    const QUOTE: char = '`';

    /// The fence is off by default. In a multi-primary cluster, the servers would void each other's
    /// rows.
    fn is_fenced(asked: Option<bool>) -> bool {
        asked.unwrap_or(false)
    }

    fn send<'c>(connection: &'c mut MySqlConnection, message: &Message<Self>) -> Results<'c, Self> {
        message.send(connection)
    }

    /// sqlx has MySQL report the rows that an update matched, whether or not it changed them.
    fn rows_affected(summary: &MySqlQueryResult) -> u64 {
        summary.rows_affected()
    }

    fn reason_for(error: &dyn DatabaseError) -> Reason {
        let Some(mysql) = error.as_error().downcast_ref::<MySqlDatabaseError>() else {
            return Reason::Other;
        };
        match (mysql.number(), mysql.code().unwrap_or_default()) {
            _ if error.is_unique_violation() => Reason::DuplicateKey,
            (1205, _) => Reason::LockTimeout,
            // A deadlock, and MariaDB's answer under `innodb_snapshot_isolation`.
            (_, "40001") | (1020, _) => Reason::Conflict,
            (_, "42S02") => Reason::MissingTable,
            (_, "42S22") => Reason::MissingColumn,
            (_, "25006") | (1290 | 1836, _) => Reason::ReadOnly,
            _ => Reason::Other,
        }
    }

    fn running_statements(label: &str) -> Option<String> {
        Some(format!(
            "SELECT 1 FROM information_schema.PROCESSLIST \
             WHERE ID <> CONNECTION_ID() AND INFO LIKE '%{label}%'"
        ))
    }
}
