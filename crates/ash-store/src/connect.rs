//! Opens any kind of store from a URL.

use std::sync::Arc;

use crate::{ConnectError, MemoryStore, Store};

/// Opens the store that a URL names, ready for use.
///
/// | URL | Feature |
/// |---|---|
/// | `memory` | |
/// | `redis://[user:password@]host[:port][/db]` | `redis` |
/// | `redis+sentinel://[user:password@]host:port[,host:port…]/service[/db]` | `redis` |
/// | `redis+cluster://[user:password@]host:port[,host:port…]` | `redis` |
/// | the same three with `rediss` | `redis-tls` |
/// | `redis+unix://[user:password@]/path[?db=N]` | `redis` |
/// | `postgres://…` | `postgres` |
/// | `mysql://…`, `mariadb://…` | `mysql` |
/// | `sqlite://path`, `sqlite::memory:` | `sqlite` |
///
/// Redis URLs take `key_prefix`, `sentinel_password` and `dangerously_disable_failover_fence` in
/// their query. SQL URLs take what sqlx does, and also `pgbouncer` and
/// `dangerously_disable_failover_fence` (PostgreSQL) or `failover_fence` (MySQL). Any other option
/// is an error. For SQL this also creates the tables (and a missing SQLite file) and starts the
/// [clean-up task](crate::spawn_cleanup).
pub async fn connect(url: &str) -> Result<Arc<dyn Store>, ConnectError> {
    /// Opens a store if its feature is on.
    macro_rules! with_feature {
        ($feature:literal, $open:expr) => {{
            #[cfg(feature = $feature)]
            return $open.await;
            #[cfg(not(feature = $feature))]
            return Err(ConnectError::FeatureOff($feature));
        }};
    }

    let url = url.trim();
    match url.split_once(':').map_or(url, |(scheme, _)| scheme) {
        "memory" if url.contains('?') => Err(ConnectError::Url(
            "the memory store takes no options in a URL; make a `MemoryStore` to set them",
        )),
        "memory" => Ok(Arc::new(MemoryStore::new())),
        "redis" | "redis+unix" | "redis+sentinel" | "redis+cluster" => {
            with_feature!("redis", crate::redis::open(url))
        }
        "rediss" | "rediss+sentinel" | "rediss+cluster" => {
            with_feature!("redis-tls", crate::redis::open(url))
        }
        "postgres" | "postgresql" => with_feature!("postgres", crate::sql::postgres::open(url)),
        "mysql" | "mariadb" => with_feature!("mysql", crate::sql::mysql::open(url)),
        "sqlite" => with_feature!("sqlite", crate::sql::sqlite::open(url)),
        _ => Err(ConnectError::Url(
            "it must be `memory` or start with redis://, rediss://, redis+sentinel://, \
             redis+cluster://, redis+unix://, postgres://, mysql:// or sqlite://",
        )),
    }
}
