//! PostgreSQL's part of the failover fence. The [epoch](crate::sql::epoch) explains the numbers.
//!
//! A statement reads the epoch and the rows from one snapshot. So if it sees that a takeover has
//! ended, it also sees all of the voiding. If it sees a takeover in progress, it sees no row that
//! was written after that takeover ended.

use async_trait::async_trait;
use sqlx::Postgres;

use super::planner::BY_INDEX;
use super::values::text_literal;
use crate::sql::connections::Session;
use crate::sql::database::{FenceStatements, Fencing, KeyRange, ROWS_AT_ONCE};
use crate::sql::epoch::{EPOCH_KEY, EpochReading, FIRST_TAKEOVER, Takeover};
use crate::sql::failure::Failure;
use crate::sql::rows::NewRow;
use crate::sql::statement::{Row, Statement, Tables};

/// A primary is known by its timeline, which is the start of a log file's name. It changes at once
/// on promotion and after a point-in-time recovery, and not after a crash.
const PRIMARY: &str = "('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::bigint";

/// A SQL condition that is true for a context or book that may be spent on this primary.
///
/// The subquery returns the epoch that a row must record, or `any` outside a takeover. It returns
/// no row if the current epoch is another primary's.
pub(super) fn may_spend(counters: &str, fencing: Fencing) -> String {
    match fencing {
        Fencing::Off => "TRUE".into(),
        Fencing::On => format!(
            "(SELECT CASE WHEN hits < {FIRST_TAKEOVER} THEN 'any' ELSE 'takeover-' || hits END \
              FROM {counters} WHERE counter_key = '{EPOCH_KEY}' AND hits % {FIRST_TAKEOVER} = {PRIMARY}) \
             = ANY (ARRAY['any', next_context_id::text])"
        ),
    }
}

/// A SQL condition that is true for a context that has no successor, and may get one on this
/// primary.
///
/// A row keeps its epoch after the takeover ends, and release 0.1.1 does not void such rows after a
/// later failover. So a row's epoch is accepted only on the primary whose number it ends with.
pub(super) fn may_link(counters: &str, fencing: Fencing) -> String {
    match fencing {
        Fencing::Off => "next_context_id IS NULL OR next_context_id LIKE 'takeover-%'".into(),
        Fencing::On => format!(
            "coalesce(next_context_id, '') LIKE ANY ((\
                 SELECT CASE WHEN hits < {FIRST_TAKEOVER} \
                        THEN ARRAY['', 'takeover-%' || lpad(hits::text, 10, '0')] \
                        ELSE ARRAY['takeover-' || hits] END \
                 FROM {counters} \
                 WHERE counter_key = '{EPOCH_KEY}' AND hits % {FIRST_TAKEOVER} = {PRIMARY})::text[])"
        ),
    }
}

#[async_trait]
impl FenceStatements for Session<Postgres> {
    async fn primary(&mut self) -> Result<u64, Failure> {
        let query =
            format!("SELECT CASE WHEN NOT pg_is_in_recovery() THEN {PRIMARY} END AS number");
        primary_in(&self.run(Statement::new(query)).await?.rows)
    }

    async fn read_epoch(&mut self) -> Result<EpochReading, Failure> {
        let Tables { counters, .. } = self.tables();
        let query = format!(
            "SELECT CASE WHEN NOT pg_is_in_recovery() THEN {PRIMARY} END AS number, \
                    (SELECT hits FROM {counters} WHERE counter_key = '{EPOCH_KEY}') AS hits"
        );
        let rows = self.run(Statement::new(query)).await?.rows;
        let hits = rows.first().ok_or(sqlx::Error::RowNotFound)?.optional_integer("hits")?;
        Ok(EpochReading { primary: primary_in(&rows)?, hits })
    }

    async fn write_first_epoch(&mut self, primary: u64) -> Result<(), Failure> {
        let Tables { counters, .. } = self.tables();
        let statement = Statement::transaction(&[
            "BEGIN ISOLATION LEVEL READ COMMITTED",
            &format!(
                "INSERT INTO {counters} (counter_key, hits, resets_at) \
                 VALUES ('{EPOCH_KEY}', {primary}, 9223372036854775807) ON CONFLICT DO NOTHING"
            ),
            "COMMIT",
        ]);
        self.run(statement).await.map(drop)
    }

    /// This sets a `lock_timeout`, because release 0.1.1 locks the epoch's row for as long as it
    /// voids. Our sessions must not pile up behind that lock.
    async fn replace_epoch(&mut self, old: u64, new: u64) -> Result<bool, Failure> {
        let Tables { counters, .. } = self.tables();
        let statement = Statement::transaction(&[
            "BEGIN ISOLATION LEVEL READ COMMITTED",
            "SET LOCAL lock_timeout = '1s'",
            &format!(
                "UPDATE {counters} SET hits = {new} WHERE counter_key = '{EPOCH_KEY}' AND hits = {old}"
            ),
            "COMMIT",
        ]);
        Ok(self.run(statement).await?.matched == 1)
    }

    async fn insert_in_own_epoch(&mut self, rows: &[&NewRow]) -> Result<bool, Failure> {
        let Tables { contexts, counters, .. } = self.tables();
        let text = match rows {
            [_] => format!(
                "INSERT INTO {contexts} \
                     (context_id, binding, mode, issued_at, expires_at, nonce, details) \
                 SELECT $1, $2, $3, $4, $5, $6, $7 \
                 WHERE (SELECT hits = {PRIMARY} FROM {counters} WHERE counter_key = '{EPOCH_KEY}')"
            ),
            _ => format!(
                "INSERT INTO {contexts} \
                     (context_id, binding, mode, issued_at, expires_at, nonce, details) \
                 SELECT * FROM unnest($1, $2, $3, $4, $5, $6, $7) \
                 WHERE (SELECT hits = {PRIMARY} FROM {counters} WHERE counter_key = '{EPOCH_KEY}')"
            ),
        };
        Ok(self.run(Statement::new(text).bind_new_rows(rows)).await?.matched > 0)
    }

    async fn next_keys(&mut self, after: &str) -> Result<Vec<Row>, Failure> {
        let (Tables { contexts, .. }, after) = (self.tables(), text_literal(after));
        let statement = Statement::transaction(&[
            "BEGIN ISOLATION LEVEL READ COMMITTED",
            BY_INDEX,
            &format!(
                "SELECT count(*) AS found, max(context_id) AS last_key \
                 FROM (SELECT context_id FROM {contexts} WHERE context_id > {after} \
                       ORDER BY context_id LIMIT {ROWS_AT_ONCE}) AS next_keys"
            ),
            "COMMIT",
        ]);
        Ok(self.run(statement).await?.rows)
    }

    async fn void(&mut self, keys: KeyRange<'_>, takeover: Takeover) -> Result<(), Failure> {
        let Tables { contexts, counters, .. } = self.tables();
        let (after, last, hits) =
            (text_literal(keys.after), text_literal(keys.last), takeover.hits);
        let statement = Statement::transaction(&[
            "BEGIN ISOLATION LEVEL READ COMMITTED",
            BY_INDEX,
            // A book's row is never marked as consumed, so this deletes books too.
            &format!(
                "DELETE FROM {contexts} \
                 WHERE context_id > {after} AND context_id <= {last} AND consumed_at IS NULL \
                       AND next_context_id IS DISTINCT FROM 'takeover-{hits}' \
                       AND (SELECT hits = {hits} FROM {counters} WHERE counter_key = '{EPOCH_KEY}')"
            ),
            &format!(
                "UPDATE {contexts} SET next_context_id = 'voided-by-failover' \
                 WHERE context_id > {after} AND context_id <= {last} AND consumed_at IS NOT NULL \
                       AND context_id NOT LIKE '%:%' \
                       AND (next_context_id IS NULL OR next_context_id LIKE 'takeover-%') \
                       AND next_context_id IS DISTINCT FROM 'takeover-{hits}' \
                       AND (SELECT hits = {hits} FROM {counters} WHERE counter_key = '{EPOCH_KEY}')"
            ),
            "COMMIT",
        ]);
        self.run(statement).await.map(drop)
    }
}

/// Reads the primary's number, which the queries return as `NULL` on a standby. They skip `PRIMARY`
/// there, because its error would look like `Reason::Withheld` and turn the fence off.
fn primary_in(rows: &[Row]) -> Result<u64, Failure> {
    let row = rows.first().ok_or(sqlx::Error::RowNotFound)?;
    row.optional_integer("number")?.ok_or(Failure::Standby)
}
