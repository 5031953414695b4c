//! A statement on its way to a database, and what comes back.

use std::sync::Arc;

use futures_util::stream::BoxStream;
use sqlx::database::HasStatementCache;
use sqlx::error::BoxDynError;
use sqlx::{
    Arguments, AssertSqlSafe, ColumnIndex, Decode, Either, Encode, Executor, IntoArguments,
    SqlSafeStr, SqlStr, Type,
};

use crate::UnixMillis;

/// In MySQL and SQLite, each batch size is a different statement. Only batches up to this size stay
/// prepared, so that they do not evict the application's statements from the cache.
const MAX_PREPARED_ROWS: usize = 32;

/// The quoted names of a store's three tables.
pub(super) struct Tables {
    pub(super) contexts: String,
    pub(super) counters: String,
    pub(super) versions: String,
}

impl Tables {
    pub(super) fn new(name: &str, quote: char) -> Self {
        let [contexts, counters, versions] =
            ["", "_counters", "_schema"].map(|suffix| format!("{quote}{name}{suffix}{quote}"));
        Self { contexts, counters, versions }
    }
}

/// SQL and the values of its placeholders.
///
/// Nothing may be written into the text but a validated table name, numbers and hexadecimal digits.
/// The text gets logged, so a secret must always be bound.
pub(super) struct Statement<D: sqlx::Database> {
    steps: Vec<String>,
    values: Result<Option<D::Arguments>, BoxDynError>,
    stays_prepared: bool,
}

impl<D: sqlx::Database> Statement<D> {
    pub(super) fn new(text: impl Into<String>) -> Self {
        Self { steps: vec![text.into()], values: Ok(None), stays_prepared: true }
    }

    /// A transaction from `BEGIN` to `COMMIT`, sent as one message. The server never holds its
    /// locks while it waits for us, so a network failure cannot leave rows locked. It cannot have
    /// bound values.
    pub(super) fn transaction(steps: &[&str]) -> Self {
        let steps = steps.iter().map(|&step| step.to_owned()).collect();
        Self { steps, values: Ok(None), stays_prepared: false }
    }

    /// Gives the next placeholder its value.
    pub(super) fn bind<'v>(mut self, value: impl Encode<'v, D> + Type<D>) -> Self {
        if let Ok(values) = &mut self.values
            && let Err(error) = values.get_or_insert_default().add(value)
        {
            self.values = Err(error);
        }
        self
    }

    /// Binds the values of each row in turn, for a text that was written with [`placeholders`].
    pub(super) fn bind_rows<T>(mut self, rows: &[T], bind_row: impl Fn(Self, &T) -> Self) -> Self {
        self.stays_prepared &= rows.len() <= MAX_PREPARED_ROWS;
        rows.iter().fold(self, bind_row)
    }

    /// Leaves no prepared statement in the session.
    pub(super) fn unprepared(self) -> Self {
        Self { stays_prepared: false, ..self }
    }

    /// Puts `label` in a comment before each step.
    pub(super) fn into_message(self, label: &str) -> sqlx::Result<Message<D>> {
        let mut text = String::new();
        for step in &self.steps {
            let separator = if text.is_empty() { "" } else { "; " };
            text.extend([separator, "/* ", label, " */ ", step]);
        }
        Ok(Message {
            text: AssertSqlSafe(Arc::new(text)).into_sql_str(),
            values: self.values.map_err(sqlx::Error::Encode)?,
            stays_prepared: self.stays_prepared,
            is_transaction: self.steps.len() > 1,
        })
    }
}

/// `row` once for each of `count` rows, with commas between: `(?, ?), (?, ?)`.
pub(super) fn placeholders(row: &str, count: usize) -> String {
    vec![row; count].join(", ")
}

/// A number as a `BIGINT` holds it.
pub(super) fn bigint(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

/// A time as a `BIGINT`. One beyond that range becomes `i64::MAX`, which means "never".
pub(super) fn millis(time: UnixMillis) -> i64 {
    bigint(time.0)
}

/// A statement that is ready to be sent, any number of times.
pub(super) struct Message<D: sqlx::Database> {
    text: SqlStr,
    values: Option<D::Arguments>,
    stays_prepared: bool,
    /// Whether a failure can leave a transaction open.
    pub(super) is_transaction: bool,
}

/// The rows that a message selects, and a summary of each of its steps.
pub(super) type Results<'c, D> = BoxStream<
    'c,
    sqlx::Result<Either<<D as sqlx::Database>::QueryResult, <D as sqlx::Database>::Row>>,
>;

impl<D: sqlx::Database> Message<D> {
    pub(super) fn has_bound_values(&self) -> bool {
        self.values.is_some()
    }

    pub(super) fn send<'c>(&self, connection: impl Executor<'c, Database = D>) -> Results<'c, D>
    where
        D: HasStatementCache,
        D::Arguments: Clone + IntoArguments<D>,
    {
        let text = self.text.clone();
        match self.values.clone() {
            None => connection.fetch_many(sqlx::raw_sql(text)),
            Some(values) => connection
                .fetch_many(sqlx::query_with(text, values).persistent(self.stays_prepared)),
        }
    }
}

/// What a statement, or a whole transaction, gave back.
pub(super) struct Outcome {
    pub(super) rows: Vec<Row>,
    /// The rows that were inserted, deleted or matched by an update.
    pub(super) matched: u64,
}

/// A row from any of the drivers.
pub(super) type Row = Arc<dyn Columns>;

pub(super) trait Columns: Send + Sync {
    fn text(&self, column: &str) -> sqlx::Result<Option<&str>>;

    fn optional_integer(&self, column: &str) -> sqlx::Result<Option<u64>>;

    /// Reads an integer from a `NOT NULL` column.
    fn integer(&self, column: &str) -> sqlx::Result<u64> {
        self.optional_integer(column).map(Option::unwrap_or_default)
    }
}

impl<R: sqlx::Row> Columns for R
where
    for<'r> &'r str: ColumnIndex<R> + Decode<'r, R::Database>,
    for<'r> i64: Decode<'r, R::Database> + Type<R::Database>,
{
    /// The column's type is not checked, since it may be binary. The bytes must still be UTF-8.
    fn text(&self, column: &str) -> sqlx::Result<Option<&str>> {
        self.try_get_unchecked(column)
    }

    fn optional_integer(&self, column: &str) -> sqlx::Result<Option<u64>> {
        let integer: Option<i64> = self.try_get(column)?;
        Ok(integer.map(|integer| integer.try_into().unwrap_or(0)))
    }
}
