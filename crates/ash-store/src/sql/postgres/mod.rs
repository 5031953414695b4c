//! PostgreSQL.
//!
//! A context is spent at most once because its spend is one conditional `UPDATE`. A second one waits
//! for the first's lock on the row, checks its condition again, and matches nothing. At a stricter
//! isolation level it fails instead, and is repeated. A page is spent by inserting a row, whose key
//! is unique. See `statements` for both, and `fence` for what holds across a failover.

mod fence;
mod planner;
mod start;
mod statements;
mod values;

use std::sync::Arc;
use std::time::Duration;

use sqlx::error::DatabaseError;
use sqlx::postgres::{PgConnection, PgPool, PgQueryResult, Postgres};

pub(crate) use start::open;

use super::driver::Driver;
use super::failure::Reason;
use super::pool::SqlPool;
use super::statement::{Message, Results};

const BEHIND_POOLER: Reason = Reason::Misconfigured(
    "behind a pooler such as PgBouncer, put pgbouncer=true in the URL's query, or see \
     `SqlStore::pgbouncer` for the application's own pool",
);

impl From<PgPool> for SqlPool {
    fn from(pool: PgPool) -> Self {
        Self(Arc::new(pool))
    }
}

impl Driver for Postgres {
    const QUOTE: char = '"';
    const HAS_PGBOUNCER: bool = true;

    fn is_fenced(asked: Option<bool>) -> bool {
        asked.unwrap_or(true)
    }

    fn send<'c>(connection: &'c mut PgConnection, message: &Message<Self>) -> Results<'c, Self> {
        message.send(connection)
    }

    fn rows_affected(summary: &PgQueryResult) -> u64 {
        summary.rows_affected()
    }

    fn reason_for(error: &dyn DatabaseError) -> Reason {
        let says = |start| error.message().starts_with(start);
        match error.code().as_deref().unwrap_or_default() {
            "23505" => Reason::DuplicateKey,
            "40P01" => Reason::Conflict,
            "40001" => Reason::StrictIsolation,
            "55P03" => Reason::LockTimeout,
            "42P01" => Reason::MissingTable,
            "42703" => Reason::MissingColumn,
            "25006" => Reason::ReadOnly,
            // No privilege, no such function, not supported, and not in the server's present state.
            "42501" | "42883" | "0A000" | "55000" => Reason::Withheld,
            // A prepared statement already exists, or does not exist: a pooler has switched
            // sessions.
            "42P05" | "26000" => BEHIND_POOLER,
            _ if says("bind message supplies") => BEHIND_POOLER,
            _ if says("unsupported startup parameter: extra_float_digits") => BEHIND_POOLER,
            _ => Reason::Other,
        }
    }

    /// Begins a transaction with an idle timeout, so that a network failure before the commit does
    /// not leave rows locked.
    fn begin(idle_limit: Duration) -> String {
        let millis = idle_limit.as_millis().clamp(1, i32::MAX as u128);
        format!(
            "BEGIN ISOLATION LEVEL READ COMMITTED; \
             SET LOCAL idle_in_transaction_session_timeout = {millis}"
        )
    }

    fn running_statements(label: &str) -> Option<String> {
        Some(format!(
            "SELECT 1 FROM pg_stat_activity \
             WHERE state = 'active' AND pid <> pg_backend_pid() AND query LIKE '%{label}%'"
        ))
    }
}
