//! Keeping PostgreSQL's planner on the indexes.
//!
//! A prepared statement caches a plan, which may have been made while the table was empty. So a
//! batch is joined as `(SELECT * FROM unnest($1, …) LIMIT cardinality($1))`. That limit removes no
//! rows, but makes the planner expect one row, and so use the index. Without it, the server would
//! also rate the cached plan as too costly, and plan each batch again.

/// Settings that force an index scan, for a transaction that works on a range of rows. Until a
/// fast-growing table is analyzed, the planner would prefer a sequential scan and a sort.
pub(super) const BY_INDEX: &str = "SET LOCAL enable_seqscan = off; SET LOCAL enable_sort = off";
