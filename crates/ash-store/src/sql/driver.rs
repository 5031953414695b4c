//! What the shared code must know about a database in order to talk to it.

use std::time::Duration;

use sqlx::error::DatabaseError;

use super::failure::{Failure, Reason};
use super::statement::{Columns, Message, Results};

/// The differences between the databases' drivers. Each database's module implements this.
pub(super) trait Driver:
    sqlx::Database<Arguments: Sync, Row: Columns, Connection: Send> + Sync
{
    /// The character that goes around a table's name.
    const QUOTE: char;

    /// Whether the database runs inside this process, as SQLite does. It then has one writer and no
    /// network, and closing a connection could lose an in-memory database.
    const IS_EMBEDDED: bool = false;

    /// The option `pgbouncer` applies to this database.
    const HAS_PGBOUNCER: bool = false;

    /// Whether the failover fence is on, given what the application has asked for.
    fn is_fenced(asked: Option<bool>) -> bool;

    fn send<'c>(connection: &'c mut Self::Connection, message: &Message<Self>)
    -> Results<'c, Self>;

    fn rows_affected(summary: &Self::QueryResult) -> u64;

    fn reason_for(error: &dyn DatabaseError) -> Reason;

    /// The SQL that begins a transaction. Where it can, it has the server abort the transaction
    /// after it has been idle for `idle_limit`.
    fn begin(_idle_limit: Duration) -> String {
        "BEGIN".into()
    }

    /// A query with a row for each statement in another session that has `label` in its text.
    fn running_statements(_label: &str) -> Option<String> {
        None
    }

    fn failure(error: sqlx::Error) -> Failure {
        match error.as_database_error().map(Self::reason_for) {
            Some(reason) => Failure::Refused(reason, error),
            None => Failure::Driver(error),
        }
    }
}
