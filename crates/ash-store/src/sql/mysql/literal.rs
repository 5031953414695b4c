//! Values that are written into a statement's text.
//!
//! MySQL cannot bind values in a multi-statement message, and has no arrays. The text of a
//! statement may be logged, so never write a secret as a literal.

use std::fmt::{self, Display, Write};

use crate::UnixMillis;
use crate::sql::statement::bigint;

#[derive(Clone, Copy)]
pub(super) enum Literal<'a> {
    Text(&'a str),
    Number(u64),
    Time(UnixMillis),
}

impl Display for Literal<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            // Hexadecimal needs no escaping, whatever the connection's character set and mode.
            Self::Text(text) => write!(f, "x'{}'", const_hex::encode(text)),
            Self::Number(number) | Self::Time(UnixMillis(number)) => bigint(number).fmt(f),
        }
    }
}

/// A batch as a query: `SELECT 1 AS a, 2 AS b UNION ALL SELECT 3, 4`.
pub(super) fn select_rows<'a, T, const N: usize>(
    rows: &'a [T],
    names: [&str; N],
    values: impl Fn(&'a T) -> [Literal<'a>; N],
) -> String {
    let mut sql = String::new();
    for (index, row) in rows.iter().enumerate() {
        let mut separator = if index == 0 { "SELECT " } else { " UNION ALL SELECT " };
        for (value, name) in values(row).into_iter().zip(names) {
            // Writing to a string cannot fail.
            let _ = write!(sql, "{separator}{value}");
            if index == 0 {
                sql.extend([" AS ", name]);
            }
            separator = ", ";
        }
    }
    sql
}
