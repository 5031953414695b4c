//! The start-up checks that all databases share.

use super::connections::Session;
use super::driver::Driver;
use super::failure::{Failure, Reason};
use super::statement::{Row, Statement, Tables};
use crate::ConnectError;

/// The version that the files in `schema/` create.
const VERSION: u64 = 1;

/// A setting under which a crash can undo a spend.
pub(super) struct UnsafeSetting {
    /// The description for the warning in the log.
    pub(super) name: &'static str,
    /// A query that returns a row if the unsafe setting is in effect.
    pub(super) query: &'static str,
}

impl<D: Driver> Session<D> {
    /// Whether all three tables exist. It fails if one has a newer schema version or other columns.
    pub(super) async fn has_every_table(&mut self) -> Result<bool, ConnectError> {
        let Tables { contexts, counters, versions } = self.tables();
        let latest = format!("SELECT MAX(version) AS version FROM {versions}");
        let columns = [
            format!(
                "SELECT context_id, binding, mode, issued_at, expires_at, nonce, details, \
                 consumed_at, proof_hash, next_context_id FROM {contexts} WHERE 1 = 0"
            ),
            format!("SELECT counter_key, hits, resets_at FROM {counters} WHERE 1 = 0"),
        ];

        let latest = self.rows_unless_table_is_missing(latest).await?;
        let version = latest.iter().flatten().next().map(|row| row.optional_integer("version"));
        let version = version.transpose().map_err(Failure::from)?.flatten();
        if let Some(newer) = version.filter(|&version| version > VERSION) {
            return Err(ConnectError::NewerSchema(newer));
        }
        let mut is_complete = version == Some(VERSION);
        for query in columns {
            is_complete &= self.rows_unless_table_is_missing(query).await?.is_some();
        }
        Ok(is_complete)
    }

    /// Runs a query, and returns `None` if its table is missing. Any other error, such as a denied
    /// permission, is returned. Treating that as a missing table would hide it behind a failed
    /// `CREATE TABLE`.
    async fn rows_unless_table_is_missing(
        &mut self,
        query: String,
    ) -> Result<Option<Vec<Row>>, ConnectError> {
        match self.run(Statement::new(query)).await {
            Ok(outcome) => Ok(Some(outcome.rows)),
            Err(failure) if failure.is(Reason::MissingTable) => Ok(None),
            Err(failure) if failure.is(Reason::MissingColumn) => Err(ConnectError::ForeignTable),
            Err(failure) => Err(failure.into()),
        }
    }

    /// Logs a warning for each setting that makes commits not durable. That is no error, because a
    /// cluster may make them durable by other means. A server that lacks a setting is no error
    /// either.
    pub(super) async fn warn_unless_durable(&mut self, settings: &[UnsafeSetting]) {
        for UnsafeSetting { name, query } in settings {
            let Ok(outcome) = self.run(Statement::new(*query)).await else { return };
            if !outcome.rows.is_empty() {
                tracing::warn!(
                    "commits are not durable, because {name}: after a crash or a power cut, the \
                     database may accept the latest ASH requests again"
                );
            }
        }
    }
}
