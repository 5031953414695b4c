//! The store's SQL, written once and adjusted where the dialects differ.

use std::sync::Arc;

pub(super) const DEFAULT_TABLE: &str = "ash_contexts";

/// Rows that one clean-up statement removes, so that it holds its locks only briefly.
const BATCH: usize = 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(dead_code, reason = "each feature constructs its own variant")]
pub(super) enum Dialect {
    Postgres,
    MySql,
    Sqlite,
}

pub(super) type Sql = Arc<str>;

pub(super) struct Statements {
    pub(super) insert: Sql,
    pub(super) get: Sql,
    pub(super) spend: Sql,
    pub(super) link: Sql,
    pub(super) count: Sql,
    /// For MySQL, whose `count` cannot return the row.
    pub(super) read_count: Option<Sql>,
    pub(super) remove_records: Sql,
    pub(super) remove_counters: Sql,
    pub(super) schema: Sql,
    pub(super) version: Sql,
    pub(super) table_exists: Sql,
}

impl Statements {
    /// `table` is a validated identifier.
    pub(super) fn new(dialect: Dialect, table: &str) -> Self {
        let is_mysql = dialect == Dialect::MySql;
        let quote = if is_mysql { '`' } else { '"' };
        let [contexts, counters, versions] =
            ["", "_counters", "_schema"].map(|suffix| format!("{quote}{table}{suffix}{quote}"));
        let sql = |text: String| dialect.number_placeholders(&text);

        // MySQL assigns from left to right, so `hits` comes before the column that it reads.
        let count = format!(
            "INSERT INTO {counters} (counter_key, hits, resets_at) VALUES (?, 1, ?) {} \
             hits = CASE WHEN {counters}.resets_at <= ? THEN 1 ELSE {counters}.hits + 1 END, \
             resets_at = CASE WHEN {counters}.resets_at <= ? THEN ? ELSE {counters}.resets_at END {}",
            if is_mysql {
                "ON DUPLICATE KEY UPDATE"
            } else {
                "ON CONFLICT (counter_key) DO UPDATE SET"
            },
            if is_mysql { "" } else { "RETURNING hits, resets_at" },
        );
        let remove = |table: &str, key: &str, time: &str| match dialect {
            Dialect::MySql => format!("DELETE FROM {table} WHERE {time} <= ? LIMIT {BATCH}"),
            // The lock keeps a counter from being deleted just after a hit has restarted it.
            Dialect::Postgres | Dialect::Sqlite => format!(
                "DELETE FROM {table} WHERE {key} IN \
                 (SELECT {key} FROM {table} WHERE {time} <= ? LIMIT {BATCH} {})",
                if dialect == Dialect::Postgres { "FOR UPDATE SKIP LOCKED" } else { "" },
            ),
        };

        Self {
            insert: sql(format!(
                "INSERT INTO {contexts} \
                 (context_id, binding, mode, issued_at, expires_at, nonce, details) \
                 VALUES (?, ?, ?, ?, ?, ?, ?)"
            )),
            get: sql(format!(
                "SELECT binding, mode, issued_at, expires_at, nonce, details, consumed_at, \
                 proof_hash, next_context_id FROM {contexts} WHERE context_id = ?"
            )),
            spend: sql(format!(
                "UPDATE {contexts} SET consumed_at = ?, proof_hash = ? \
                 WHERE context_id = ? AND consumed_at IS NULL AND expires_at > ?"
            )),
            link: sql(format!(
                "UPDATE {contexts} SET next_context_id = ? WHERE context_id = ? \
                 AND consumed_at IS NOT NULL AND (next_context_id IS NULL OR next_context_id = ?)"
            )),
            count: sql(count),
            read_count: is_mysql.then(|| {
                sql(format!("SELECT hits, resets_at FROM {counters} WHERE counter_key = ?"))
            }),
            remove_records: sql(remove(&contexts, "context_id", "expires_at")),
            remove_counters: sql(remove(&counters, "counter_key", "resets_at")),
            schema: dialect.schema().replace(DEFAULT_TABLE, table).into(),
            version: sql(format!("SELECT MAX(version) AS version FROM {versions}")),
            table_exists: sql(format!("SELECT 1 FROM {contexts} WHERE 1 = 0")),
        }
    }
}

impl Dialect {
    fn schema(self) -> &'static str {
        match self {
            // Statements sent together share a transaction. The lock lasts until its end, because
            // `IF NOT EXISTS` alone fails when two instances start at once.
            Self::Postgres => concat!(
                "SELECT pg_advisory_xact_lock(hashtext('ash_contexts'));\n",
                include_str!("../../schema/postgres.sql")
            ),
            Self::MySql => include_str!("../../schema/mysql.sql"),
            Self::Sqlite => include_str!("../../schema/sqlite.sql"),
        }
    }

    fn number_placeholders(self, sql: &str) -> Sql {
        if self != Self::Postgres {
            return sql.into();
        }
        let mut parts = sql.split('?');
        let start = parts.next().unwrap_or_default().to_owned();
        parts.zip(1..).fold(start, |sql, (part, number)| format!("{sql}${number}{part}")).into()
    }
}
