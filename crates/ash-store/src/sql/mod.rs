//! The SQL store: one implementation for PostgreSQL, MySQL and SQLite.

pub(crate) mod open;
mod pool;
mod schema;
mod statements;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use ash_core::{Binding, ChainHash, ContextId, Mode, Nonce};
use async_trait::async_trait;

use crate::{
    ConnectError, Count, DEFAULT_TIMEOUT, RETENTION, Record, Store, StoreError, UnixMillis,
};
pub use pool::SqlPool;
use pool::{Row, Value};
use statements::Statements;

/// Keeps contexts in a table, through the application's sqlx pool.
///
/// ```no_run
/// use ash_store::{SqlPool, SqlStore};
/// use std::{sync::Arc, time::Duration};
///
/// # async fn run(pool: impl Into<SqlPool>) -> Result<(), ash_store::ConnectError> {
/// let store = Arc::new(SqlStore::new(pool).table("shop_contexts")?);
/// store.migrate().await?;
/// ash_store::spawn_cleanup(&store, Duration::from_secs(60));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct SqlStore {
    pool: SqlPool,
    sql: Arc<Statements>,
    timeout: Duration,
}

impl SqlStore {
    /// A store in the table `ash_contexts`, from a `PgPool`, `MySqlPool` or `SqlitePool`.
    pub fn new(pool: impl Into<SqlPool>) -> Self {
        let pool = pool.into();
        let sql = Arc::new(Statements::new(pool.dialect(), statements::DEFAULT_TABLE));
        Self { pool, sql, timeout: DEFAULT_TIMEOUT }
    }

    /// Sets the table's name. Two more tables take it with `_counters` and `_schema` added.
    pub fn table(self, name: &str) -> Result<Self, ConnectError> {
        let allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'_';
        let starts_well = name.bytes().next().is_some_and(|first| !first.is_ascii_digit());
        if !starts_well || name.len() > 40 || !name.bytes().all(allowed) {
            return Err(ConnectError::TableName);
        }
        Ok(Self { sql: Arc::new(Statements::new(self.pool.dialect(), name)), ..self })
    }

    /// Sets how long an operation may take, the wait for a connection included. The default is
    /// 2 seconds.
    #[must_use]
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    async fn limited<T>(
        &self,
        work: impl Future<Output = sqlx::Result<T>>,
    ) -> Result<T, StoreError> {
        limited(self.timeout, work).await
    }
}

async fn limited<T>(
    limit: Duration,
    work: impl Future<Output = sqlx::Result<T>>,
) -> Result<T, StoreError> {
    match tokio::time::timeout(limit, work).await.map_err(|_| StoreError::TimedOut)? {
        Err(error) if pool::is_duplicate(&error) => Err(StoreError::AlreadyExists),
        result => result.map_err(StoreError::backend),
    }
}

#[async_trait]
impl Store for SqlStore {
    async fn insert(&self, record: Record) -> Result<(), StoreError> {
        let values = [
            record.id.as_str().into(),
            record.binding.as_str().into(),
            Value::Text(record.mode.map(Mode::as_str)),
            record.issued_at.into(),
            record.expires_at.into(),
            Value::Text(record.nonce.as_ref().map(Nonce::expose)),
            Value::Text(record.details.as_deref()),
        ];
        self.limited(self.pool.execute(&self.sql.insert, &values)).await.map(drop)
    }

    async fn get(&self, id: &ContextId) -> Result<Option<Record>, StoreError> {
        let row = self.limited(self.pool.fetch(&self.sql.get, &[id.as_str().into()])).await?;
        row.map(|row| read_record(id, &row).map_err(StoreError::Backend)).transpose()
    }

    async fn spend(
        &self,
        id: &ContextId,
        proof: ChainHash,
        now: UnixMillis,
    ) -> Result<(), StoreError> {
        let proof = proof.to_string();
        let values = [now.into(), proof.as_str().into(), id.as_str().into(), now.into()];
        let spend = async {
            if self.limited(self.pool.execute(&self.sql.spend, &values)).await? == 1 {
                return Ok(());
            }
            self.get(id).await?.ok_or(StoreError::NotFound)?.check_spendable(now)?;
            // The record arrived after the update looked for it.
            Err(StoreError::NotFound)
        };
        // Both statements share one limit.
        tokio::time::timeout(self.timeout, spend).await.map_err(|_| StoreError::TimedOut)?
    }

    async fn link(&self, id: &ContextId, next: &ContextId) -> Result<(), StoreError> {
        let values = [next.as_str().into(), id.as_str().into(), next.as_str().into()];
        match self.limited(self.pool.execute(&self.sql.link, &values)).await? {
            1 => Ok(()),
            _ => Err(StoreError::NotLinkable),
        }
    }

    async fn count(
        &self,
        key: &str,
        window: Duration,
        now: UnixMillis,
    ) -> Result<Count, StoreError> {
        let end = (now + window).into();
        let values = [key.into(), end, now.into(), now.into(), end];
        self.limited(async {
            let row = match &self.sql.read_count {
                None => self.pool.fetch(&self.sql.count, &values).await?,
                Some(read) => {
                    self.pool
                        .execute_then_fetch(&self.sql.count, &values, read, &[key.into()])
                        .await?
                }
            };
            let row = row.ok_or(sqlx::Error::RowNotFound)?;
            Ok(Count::new(row.integer("hits")?, UnixMillis(row.integer("resets_at")?)))
        })
        .await
    }

    async fn clean_up(&self, now: UnixMillis) -> Result<u64, StoreError> {
        self.limited(async {
            let records =
                self.pool.execute(&self.sql.remove_records, &[(now - RETENTION).into()]).await?;
            Ok(records + self.pool.execute(&self.sql.remove_counters, &[now.into()]).await?)
        })
        .await
    }
}

fn read_record(
    id: &ContextId,
    row: &Row,
) -> Result<Record, Box<dyn std::error::Error + Send + Sync>> {
    Ok(Record {
        id: id.clone(),
        nonce: row.text("nonce")?.map(str::parse).transpose()?,
        binding: Binding::verbatim(row.text("binding")?.unwrap_or_default())?,
        mode: row.text("mode")?.map(str::parse).transpose()?,
        issued_at: UnixMillis(row.integer("issued_at")?),
        expires_at: UnixMillis(row.integer("expires_at")?),
        details: row.text("details")?.map(Box::from),
        spent_at: row.optional_integer("consumed_at")?.map(UnixMillis),
        proof_hash: row.text("proof_hash")?.map(str::parse).transpose()?,
        next: row.text("next_context_id")?.map(str::parse).transpose()?,
    })
}

impl fmt::Debug for SqlStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqlStore")
            .field("pool", &self.pool)
            .field("timeout", &self.timeout)
            .finish()
    }
}
