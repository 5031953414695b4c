//! MySQL's part of the failover fence. The [epoch](crate::sql::epoch) explains the numbers.
//!
//! A primary is known by its `server_id`, which replication requires to differ between the servers.
//!
//! Each statement that depends on the epoch takes a shared lock on it. Without one, the isolation
//! level could show an old epoch or an uncommitted one, and a takeover could end under the statement.

use async_trait::async_trait;
use sqlx::MySql;

use super::literal::Literal::Text;
use crate::sql::connections::Session;
use crate::sql::database::{FenceStatements, Fencing, KeyRange, ROWS_AT_ONCE};
use crate::sql::epoch::{EPOCH_KEY, EpochReading, FIRST_TAKEOVER, Takeover};
use crate::sql::failure::Failure;
use crate::sql::statement::{Row, Statement, Tables};

const PRIMARY: &str = "CAST(@@global.server_id AS SIGNED)";

/// A SQL condition that is true for a context or book that may be spent on this primary.
///
/// The subquery returns the epoch that a row must record, or `any` outside a takeover. It returns
/// no row if the current epoch is another primary's.
pub(super) fn may_spend(counters: &str, fencing: Fencing) -> String {
    match fencing {
        Fencing::Off => "TRUE".into(),
        Fencing::On => format!(
            "(SELECT IF(hits < {FIRST_TAKEOVER}, 'any', CONCAT('takeover-', hits)) \
              FROM {counters} WHERE counter_key = '{EPOCH_KEY}' AND hits % {FIRST_TAKEOVER} = {PRIMARY} \
              LOCK IN SHARE MODE) \
             IN ('any', next_context_id)"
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
            "(SELECT CASE WHEN hits < {FIRST_TAKEOVER} \
                     THEN next_context_id IS NULL \
                          OR next_context_id LIKE CONCAT('takeover-%', LPAD(hits, 10, '0')) \
                     ELSE next_context_id = CONCAT('takeover-', hits) END \
              FROM {counters} WHERE counter_key = '{EPOCH_KEY}' AND hits % {FIRST_TAKEOVER} = {PRIMARY} \
              LOCK IN SHARE MODE)"
        ),
    }
}

#[async_trait]
impl FenceStatements for Session<MySql> {
    async fn primary(&mut self) -> Result<u64, Failure> {
        Ok(self.read_epoch().await?.primary)
    }

    async fn read_epoch(&mut self) -> Result<EpochReading, Failure> {
        let Tables { counters, .. } = self.tables();
        let query = format!(
            "SELECT {PRIMARY} AS number, \
                    (SELECT hits FROM {counters} WHERE counter_key = '{EPOCH_KEY}') AS hits"
        );
        let rows = self.run(Statement::new(query)).await?.rows;
        let row = rows.first().ok_or(sqlx::Error::RowNotFound)?;
        Ok(EpochReading { primary: row.integer("number")?, hits: row.optional_integer("hits")? })
    }

    async fn write_first_epoch(&mut self, primary: u64) -> Result<(), Failure> {
        let Tables { counters, .. } = self.tables();
        let statement = Statement::new(format!(
            "INSERT INTO {counters} (counter_key, hits, resets_at) \
             VALUES ('{EPOCH_KEY}', {primary}, 9223372036854775807) \
             ON DUPLICATE KEY UPDATE hits = hits"
        ));
        self.run(statement).await.map(drop)
    }

    async fn replace_epoch(&mut self, old: u64, new: u64) -> Result<bool, Failure> {
        let Tables { counters, .. } = self.tables();
        let statement = Statement::new(format!(
            "UPDATE {counters} SET hits = {new} WHERE counter_key = '{EPOCH_KEY}' AND hits = {old}"
        ));
        Ok(self.run(statement).await?.matched == 1)
    }

    /// This query locks the rows that it reads. Under `READ UNCOMMITTED`, it would otherwise miss
    /// rows whose deletion may yet be rolled back.
    async fn next_keys(&mut self, after: &str) -> Result<Vec<Row>, Failure> {
        let (Tables { contexts, .. }, after) = (self.tables(), Text(after));
        let statement = Statement::new(format!(
            "SELECT COUNT(*) AS found, MAX(context_id) AS last_key \
             FROM (SELECT context_id FROM {contexts} FORCE INDEX (PRIMARY) \
                   WHERE context_id > {after} \
                   ORDER BY context_id LIMIT {ROWS_AT_ONCE} LOCK IN SHARE MODE) AS next_keys"
        ));
        Ok(self.run(statement).await?.rows)
    }

    /// The `LIMIT` is too large to have an effect. `sql_safe_updates` requires one if the server
    /// chooses to scan a small table.
    async fn void(&mut self, keys: KeyRange<'_>, takeover: Takeover) -> Result<(), Failure> {
        let Tables { contexts, counters, .. } = self.tables();
        let (after, last, hits) = (Text(keys.after), Text(keys.last), takeover.hits);
        // A book's row is never marked as consumed, so this deletes books too.
        let delete_unspent = format!(
            "DELETE FROM {contexts} \
             WHERE context_id > {after} AND context_id <= {last} AND consumed_at IS NULL \
                   AND NOT (next_context_id <=> 'takeover-{hits}') \
                   AND (SELECT hits = {hits} FROM {counters} WHERE counter_key = '{EPOCH_KEY}' \
                        LOCK IN SHARE MODE) \
             LIMIT 9223372036854775807"
        );
        let close_chains = format!(
            "UPDATE {contexts} SET next_context_id = 'voided-by-failover' \
             WHERE context_id > {after} AND context_id <= {last} AND consumed_at IS NOT NULL \
                   AND context_id NOT LIKE '%:%' \
                   AND (next_context_id IS NULL OR next_context_id LIKE 'takeover-%') \
                   AND NOT (next_context_id <=> 'takeover-{hits}') \
                   AND (SELECT hits = {hits} FROM {counters} WHERE counter_key = '{EPOCH_KEY}' \
                        LOCK IN SHARE MODE) \
             LIMIT 9223372036854775807"
        );
        self.run(Statement::new(delete_unspent)).await?;
        self.run(Statement::new(close_chains)).await.map(drop)
    }
}
