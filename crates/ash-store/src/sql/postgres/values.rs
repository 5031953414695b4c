//! How values get into a statement. A batch is bound as one array for each column.

use sqlx::{Encode, Postgres, Type};

use crate::sql::rows::NewRow;
use crate::sql::statement::{Statement, millis};

/// Text as a SQL literal, for a multi-statement transaction, which cannot bind values. It is
/// written in hexadecimal, which needs no escaping under any session settings.
pub(super) fn text_literal(text: &str) -> String {
    format!("convert_from(decode('{}', 'hex'), 'UTF8')", const_hex::encode(text))
}

impl Statement<Postgres> {
    pub(super) fn bind_array<'a, T, V>(self, rows: &'a [T], column: impl Fn(&'a T) -> V) -> Self
    where
        Vec<V>: Encode<'a, Postgres> + Type<Postgres>,
    {
        self.bind(rows.iter().map(column).collect::<Vec<_>>())
    }

    /// Binds `$1` to `$7`: as plain values for a lone row, and as arrays for several.
    pub(super) fn bind_new_rows(self, rows: &[&NewRow]) -> Self {
        match rows {
            [row] => self
                .bind(&row.key)
                .bind(row.binding())
                .bind(row.mode())
                .bind(millis(row.issued_at))
                .bind(millis(row.expires_at))
                .bind(row.secret())
                .bind(row.details()),
            _ => self
                .bind_array(rows, |row| row.key.as_str())
                .bind_array(rows, |row| row.binding())
                .bind_array(rows, |row| row.mode())
                .bind_array(rows, |row| millis(row.issued_at))
                .bind_array(rows, |row| millis(row.expires_at))
                .bind_array(rows, |row| row.secret())
                .bind_array(rows, |row| row.details()),
        }
    }
}
