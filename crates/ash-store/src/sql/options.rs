//! What the application has chosen for one store.

use std::time::Duration;

use crate::DEFAULT_TIMEOUT;

/// The name that the files in `schema/` use.
pub(super) const DEFAULT_TABLE: &str = "ash_contexts";

/// The timeout for start-up and background work. It is long because start-up may have to wait for
/// another instance that is creating the tables.
pub(super) const SETUP_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub(super) struct Options {
    /// A validated identifier.
    pub(super) table: Box<str>,
    pub(super) timeout: Duration,
    /// The pool was made for the store, and serves no one else.
    pub(super) owns_pool: bool,
    /// The database is behind a pooler, so each transaction may run in a different server session.
    pub(super) pgbouncer: bool,
    /// `None` leaves the choice to the database's module.
    pub(super) failover_fence: Option<bool>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            table: DEFAULT_TABLE.into(),
            timeout: DEFAULT_TIMEOUT,
            owns_pool: false,
            pgbouncer: false,
            failover_fence: None,
        }
    }
}
