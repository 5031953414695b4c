//! What is particular to SQL: set-up, table names and clean-up.

use std::sync::Arc;
use std::time::Duration;

use ash_conformance::harness::{MariaDb, Postgres};
use ash_core::ContextId;
use ash_store::sqlx::{self, AssertSqlSafe};
use ash_store::{ConnectError, Record, SqlPool, SqlStore, Store, UnixMillis};
use tokio::task::JoinSet;

use crate::{block_on, sqlite};

/// An application's own pool.
pub struct Database {
    pub pool: SqlPool,
    script: Box<dyn Fn(String) -> futures_util::future::BoxFuture<'static, ()>>,
}

impl Database {
    pub async fn open(url: &str) -> Self {
        macro_rules! open {
            ($pool:ty, $url:expr) => {{
                let pool = <$pool>::connect($url).await.unwrap();
                let shared = pool.clone();
                let script = move |sql: String| {
                    let pool = shared.clone();
                    Box::pin(async move {
                        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&pool).await.unwrap();
                    }) as _
                };
                Self { pool: pool.into(), script: Box::new(script) }
            }};
        }
        match url.split_once(':').unwrap().0 {
            "postgres" => open!(sqlx::PgPool, url),
            "mysql" => open!(sqlx::MySqlPool, url),
            _ => open!(sqlx::SqlitePool, &format!("{url}?mode=rwc")),
        }
    }

    pub async fn run(&self, sql: &str) {
        (self.script)(sql.to_owned()).await;
    }

    fn store(&self, table: &str) -> SqlStore {
        SqlStore::new(self.pool.clone()).table(table).unwrap()
    }
}

fn old_record() -> Record {
    Record::new(
        ContextId::generate().unwrap(),
        "GET /".parse().unwrap(),
        UnixMillis(0),
        UnixMillis(1),
    )
}

async fn exercise(url: &str, schema_file: &str) {
    let database = Database::open(url).await;

    // Instances start together, on a table whose name is a keyword.
    let start = |store: SqlStore| async move { store.migrate().await.unwrap() };
    (0..8).map(|_| start(database.store("order"))).collect::<JoinSet<_>>().join_all().await;
    let store = Arc::new(database.store("order"));

    for _ in 0..1100 {
        store.insert(old_record()).await.unwrap();
    }
    store.count("a", Duration::from_secs(1), UnixMillis(0)).await.unwrap();
    for removed in [1001, 100, 0] {
        assert_eq!(store.clean_up(UnixMillis::now()).await.unwrap(), removed);
    }

    let record = old_record();
    store.insert(record.clone()).await.unwrap();
    let task = ash_store::spawn_cleanup(&store, Duration::from_millis(10));
    let cleaned = async {
        while store.get(&record.id).await.unwrap().is_some() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        drop(store);
        task.await.unwrap();
    };
    tokio::time::timeout(Duration::from_secs(30), cleaned)
        .await
        .expect("the task cleans up, and ends with its store");

    // A team runs the file itself, twice, and never calls `migrate`.
    database.run(schema_file).await;
    database.run(schema_file).await;
    ash_conformance::store_contract::run(Arc::new(SqlStore::new(database.pool.clone()))).await;

    database.run("INSERT INTO ash_contexts_schema (version) VALUES (2)").await;
    assert!(matches!(
        database.store("ash_contexts").migrate().await,
        Err(ConnectError::NewerSchema(2))
    ));
    database
        .run("CREATE TABLE upstreams (context_id VARCHAR(64) PRIMARY KEY, expires_at BIGINT)")
        .await;
    assert!(matches!(database.store("upstreams").migrate().await, Err(ConnectError::ForeignTable)));

    for name in ["", "1a", "A", "a b", "a.b", "a\"; DROP TABLE b; --", "é", &"a".repeat(41)] {
        assert!(matches!(
            SqlStore::new(database.pool.clone()).table(name),
            Err(ConnectError::TableName)
        ));
    }
    database.store(&"a".repeat(40)).migrate().await.unwrap();
}

#[test]
fn on_sqlite() {
    block_on(exercise(&sqlite().1, include_str!("../../../crates/ash-store/schema/sqlite.sql")));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn on_postgres() {
    block_on(exercise(
        &Postgres::start().url(),
        include_str!("../../../crates/ash-store/schema/postgres.sql"),
    ));
}

#[test]
#[ignore = "needs MariaDB"]
fn on_mariadb() {
    let server = MariaDb::start();
    block_on(async {
        exercise(&server.url(), include_str!("../../../crates/ash-store/schema/mysql.sql")).await;
        let database = Database::open(&server.url()).await;
        database.run("SET GLOBAL autocommit = 0").await;
        assert!(matches!(
            ash_store::connect(&server.url()).await,
            Err(ConnectError::AutocommitOff)
        ));

        let denied =
            ash_store::connect(&server.url().replace("root", "root:hunter2")).await.unwrap_err();
        assert!(
            denied.to_string().contains("denied") && !format!("{denied:?}").contains("hunter2"),
            "{denied}"
        );
    });
}

#[test]
#[ignore = "needs MariaDB"]
fn a_cancelled_count_leaves_no_transaction_open() {
    let server = MariaDb::start();
    block_on(async {
        let pool = sqlx::pool::PoolOptions::<sqlx::MySql>::new()
            .max_connections(1)
            .test_before_acquire(false);
        let pool = pool.connect(&server.url()).await.unwrap();
        let store = SqlStore::new(pool.clone());
        store.migrate().await.unwrap();
        for polls in 1..8 {
            tokio::time::sleep(Duration::from_millis(50)).await;
            let mut count = store.count("a", Duration::from_secs(1), UnixMillis(0));
            for _ in 0..polls {
                if futures_util::FutureExt::now_or_never(&mut count).is_some() {
                    break;
                }
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            drop(count);
            let open = sqlx::query("SELECT 1 FROM DUAL WHERE @@in_transaction")
                .fetch_optional(&pool)
                .await;
            assert!(open.unwrap().is_none(), "after {polls} polls");
        }
    });
}
