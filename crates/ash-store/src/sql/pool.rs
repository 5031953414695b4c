//! The pool of any of the three databases, behind one type.

use std::fmt;
use std::sync::Arc;

use super::connections::{Connections, Session};
use super::database::{Database, Sessions};
use super::driver::Driver;
use super::options::Options;

/// A `PgPool`, `MySqlPool` or `SqlitePool`. Each converts into this.
#[derive(Clone)]
pub struct SqlPool(pub(super) Arc<dyn AnyPool>);

/// A pool for any of the three databases. sqlx's own `Any` driver cannot wrap an existing pool.
pub(super) trait AnyPool: Send + Sync {
    fn database_name(&self) -> &'static str;

    fn is_fenced(&self, options: &Options) -> bool;

    fn sessions(&self, options: &Options) -> Arc<dyn Sessions>;
}

impl<D: Driver> AnyPool for sqlx::Pool<D>
where
    Session<D>: Database,
{
    fn database_name(&self) -> &'static str {
        D::NAME
    }

    fn is_fenced(&self, options: &Options) -> bool {
        D::is_fenced(options.failover_fence)
    }

    fn sessions(&self, options: &Options) -> Arc<dyn Sessions> {
        Arc::new(Arc::new(Connections::new(self.clone(), options)))
    }
}

impl fmt::Debug for SqlPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SqlPool({})", self.0.database_name())
    }
}
