//! The use of one connection, for one batch.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::TryStreamExt;
use sqlx::Either;
use tokio::sync::OwnedSemaphorePermit;

use super::Connections;
use super::held::{HeldConnection, discard};
use crate::sql::driver::Driver;
use crate::sql::failure::{Failure, Reason};
use crate::sql::options::DEFAULT_TABLE;
use crate::sql::statement::{Message, Outcome, Statement, Tables};

/// Runs statements, each in its own transaction and with a timeout.
pub(in crate::sql) struct Session<D: Driver> {
    connections: Arc<Connections<D>>,
    /// The connection. It is `None` only during `drop`.
    held: Option<HeldConnection<D>>,
    limit: Duration,
    /// A statement was sent, and has not finished.
    is_running: bool,
    /// A statement failed, so the connection is closed afterwards, although sqlx would reuse it. It
    /// may lead to a demoted server, or be inside a transaction in which a later spend would never
    /// be committed.
    is_suspect: bool,
    _permit: OwnedSemaphorePermit,
}

impl<D: Driver> Session<D> {
    pub(super) fn new(
        connections: Arc<Connections<D>>,
        held: HeldConnection<D>,
        permit: OwnedSemaphorePermit,
        limit: Duration,
    ) -> Self {
        let held = Some(held);
        Self { connections, held, limit, is_running: false, is_suspect: false, _permit: permit }
    }

    pub(in crate::sql) fn tables(&self) -> &Tables {
        &self.connections.tables
    }

    /// Replaces the default table name in `sql`, such as a file from `schema/`, with this store's.
    pub(in crate::sql) fn with_table_name(&self, sql: &str) -> String {
        sql.replace(DEFAULT_TABLE, &self.connections.table_name)
    }

    /// Runs a statement and commits it. After any failure but `Failure::Refused`, the session must
    /// not be used again.
    pub(in crate::sql) async fn run(
        &mut self,
        statement: Statement<D>,
    ) -> Result<Outcome, Failure> {
        let is_behind_pooler = self.connections.is_behind_pooler;
        let statement = if is_behind_pooler { statement.unprepared() } else { statement };
        let message = statement.into_message(&self.connections.label)?;

        self.is_running = true;
        let result = tokio::time::timeout(self.limit, self.run_past_conflicts(&message)).await;
        let result = result.map_err(|_| Failure::TimedOut)?;
        self.is_running = false;
        self.is_suspect |= result.as_ref().is_err_and(|failure| !failure.is(Reason::DuplicateKey));
        result
    }

    async fn run_past_conflicts(&mut self, message: &Message<D>) -> Result<Outcome, Failure> {
        loop {
            let needs_transaction = self.needs_transaction(message);
            let result = if needs_transaction {
                self.send_in_transaction(message).await
            } else {
                self.send(message).await
            };
            let failure = match result {
                Err(failure) if failure.is_refusal() => failure,
                result => return result,
            };
            if needs_transaction || message.is_transaction {
                self.send_text("ROLLBACK").await?;
            }
            if failure.is(Reason::StrictIsolation) {
                self.connections.has_strict_isolation.store(true, Relaxed);
            } else if !failure.is(Reason::Conflict) {
                return Err(failure);
            }
        }
    }

    /// Whether a statement with bound values must run in an explicit transaction. There are two
    /// cases.
    ///
    /// Behind a pooler, its several round trips reach the same server session only inside a
    /// transaction. Under a strict default isolation level, a transaction can choose
    /// `READ COMMITTED` for itself, whereas a session setting would stay on a connection that the
    /// application shares.
    fn needs_transaction(&self, message: &Message<D>) -> bool {
        let Connections { is_behind_pooler, has_strict_isolation, .. } = &*self.connections;
        message.has_bound_values() && (*is_behind_pooler || has_strict_isolation.load(Relaxed))
    }

    async fn send_in_transaction(&mut self, message: &Message<D>) -> Result<Outcome, Failure> {
        self.send_text(&D::begin(self.limit)).await?;
        let outcome = self.send(message).await?;
        self.send_text("COMMIT").await?;
        Ok(outcome)
    }

    async fn send_text(&mut self, text: &str) -> Result<Outcome, Failure> {
        self.send(&Statement::new(text).into_message(&self.connections.label)?).await
    }

    /// Reads to the end of the results: only then is a statement known to be committed.
    async fn send(&mut self, message: &Message<D>) -> Result<Outcome, Failure> {
        let held = self.held.as_mut().ok_or(sqlx::Error::PoolClosed)?;
        let mut results = D::send(&mut held.connection, message);
        let mut outcome = Outcome { rows: Vec::new(), matched: 0 };
        while let Some(result) = results.try_next().await.map_err(D::failure)? {
            match result {
                Either::Left(summary) => outcome.matched += D::rows_affected(&summary),
                Either::Right(row) => outcome.rows.push(Arc::new(row)),
            }
        }
        Ok(outcome)
    }
}

impl<D: Driver> Drop for Session<D> {
    fn drop(&mut self) {
        let Some(held) = self.held.take() else { return };
        if self.is_running {
            self.connections.note_abandoned();
        }
        if self.is_running || self.is_suspect {
            discard(held.connection);
        } else {
            self.connections.held.put_back(held);
        }
    }
}
