//! Filling the tables, and counting the rows that each of the store's statements then reads. The
//! benchmark of large tables uses this too.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use ash_core::book::{BookId, BookKey};
use ash_core::{ChainHash, ContextId, Mode};
use ash_store::sqlx::sqlite::SqlitePoolOptions;
use ash_store::{Book, KeptAnswer, Record, SqlStore, Store, UnixMillis};
use futures_util::future::try_join_all;

use super::database::Database;

const HOUR: Duration = Duration::from_secs(3600);

/// What it takes SQLite's virtual machine to look at a row, at least.
const SQLITE_STEPS_PER_ROW: i32 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Postgres,
    MariaDb,
    MySql,
    Sqlite,
}

/// The id of the `n`th of the contexts that [`LargeTable::add_contexts`] adds, counted from 1.
pub fn context_id(count: u32, mark: char, n: u32) -> ContextId {
    format!("ash_{:08x}{}", n * key_step(count), padding(mark)).parse().unwrap()
}

fn key_step(count: u32) -> u32 {
    u32::MAX / (count + 1)
}

fn padding(mark: char) -> String {
    mark.to_string().repeat(24)
}

/// Tables with one connection to them, whose work is counted.
pub struct LargeTable {
    kind: Kind,
    pub database: Database,
    pub store: SqlStore,
    sqlite_rows: Arc<AtomicI64>,
}

impl LargeTable {
    /// Each statement first runs often enough on the empty tables for a server to settle on a plan.
    pub async fn empty(kind: Kind, url: &str) -> Self {
        let sqlite_rows = Arc::<AtomicI64>::default();
        let database = if kind == Kind::Sqlite {
            let pool = SqlitePoolOptions::new().max_connections(1);
            let pool = pool.connect(&format!("{url}?mode=rwc")).await.unwrap();
            let (mut connection, rows) = (pool.acquire().await.unwrap(), Arc::clone(&sqlite_rows));
            let count = move || rows.fetch_add(1, Relaxed) >= 0;
            connection
                .lock_handle()
                .await
                .unwrap()
                .set_progress_handler(SQLITE_STEPS_PER_ROW, count);
            pool.into()
        } else {
            Database::with_connections(url, 1).await
        };
        let store = SqlStore::new(database.pool.clone()).timeout(HOUR).failover_fence();
        for _ in 0..6 {
            store.migrate().await.unwrap();
        }
        Self { kind, database, store, sqlite_rows }
    }

    /// Adds contexts that expire within five minutes of `from`, every other one spent. Their keys
    /// are spread as evenly as random ones, and their times are in no order. `mark` keeps the keys
    /// of two calls apart.
    pub async fn add_contexts(&self, count: u32, mark: char, from: UnixMillis) {
        let (step, from) = (key_step(count), from.0);
        let (numbers, key) = self.numbers(count, &format!("n * {step}"));
        let (padding, nonce) = (padding(mark), "5e".repeat(32));
        let insert = format!(
            "INSERT INTO ash_contexts \
                 (context_id, binding, mode, issued_at, expires_at, nonce, consumed_at) \
             SELECT concat('ash_', {key}, '{padding}'), 'POST /api/orders', 'balanced', 0, \
                    {from} + n * 7919 % 300000, '{nonce}', CASE WHEN n % 2 = 0 THEN 1 END \
             FROM {numbers}"
        );
        self.database.run(&insert).await;
    }

    pub async fn add_counters(&self, count: u32, resets_at: UnixMillis) {
        let (numbers, key) = self.numbers(count, "n");
        let select = format!("SELECT {key}, 1, {} FROM {numbers}", resets_at.0);
        self.database.run(&format!("INSERT INTO ash_contexts_counters {select}")).await;
    }

    /// A table of the numbers `n` from 1 to `count`, and `number` in eight hexadecimal digits.
    fn numbers(&self, count: u32, number: &str) -> (String, String) {
        match self.kind {
            Kind::Postgres => (
                format!("generate_series(1::bigint, {count}) AS n"),
                format!("lpad(to_hex({number}), 8, '0')"),
            ),
            Kind::MariaDb | Kind::MySql => (
                format!(
                    "JSON_TABLE(CONCAT('[0', REPEAT(',0', {count} - 1), ']'), '$[*]' \
                     COLUMNS (n FOR ORDINALITY)) AS numbers"
                ),
                format!("LPAD(LOWER(HEX({number})), 8, '0')"),
            ),
            Kind::Sqlite => (
                format!(
                    "(WITH RECURSIVE numbers (n) AS \
                     (SELECT 1 UNION ALL SELECT n + 1 FROM numbers LIMIT {count}) \
                     SELECT n FROM numbers)"
                ),
                format!("printf('%08x', {number})"),
            ),
        }
    }

    /// The rows and index entries that the connection has read. For SQLite it is an upper bound.
    async fn rows_read_so_far(&self) -> i64 {
        let handler_reads = |status: &str| {
            format!(
                "SELECT CAST(SUM(VARIABLE_VALUE) AS SIGNED) FROM {status} \
                 WHERE VARIABLE_NAME LIKE 'HANDLER_READ%'"
            )
        };
        let query = match self.kind {
            Kind::Postgres => {
                self.database.run("SELECT pg_stat_force_next_flush()").await;
                "SELECT ((SELECT sum(seq_tup_read) FROM pg_stat_user_tables) \
                       + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes))::bigint"
                    .into()
            }
            Kind::MariaDb => handler_reads("information_schema.SESSION_STATUS"),
            Kind::MySql => handler_reads("performance_schema.session_status"),
            Kind::Sqlite => return self.sqlite_rows.load(Relaxed),
        };
        self.database.number(&query).await
    }

    pub async fn rows_read_by(&self, work: impl Future<Output = ()>) -> i64 {
        let before = self.rows_read_so_far().await;
        work.await;
        self.rows_read_so_far().await - before
    }

    /// Runs every statement, and gives the rows that each operation read. It needs a runtime with
    /// one thread, where operations that start together make one batch.
    pub async fn rows_read_by_each_operation(&self) -> Vec<(String, i64)> {
        if self.kind == Kind::Postgres {
            // It counts the reads of all sessions, and one may report its own as late as its end.
            let sessions =
                "SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend'";
            self.wait_until(sessions, |sessions| sessions == 1).await;
        }
        let (store, now) = (&self.store, UnixMillis::now());
        let (id, key) = (BookId::generate().unwrap(), BookKey::generate().unwrap());
        let book = Book::new(id, key, Mode::Balanced, now, now + HOUR);
        store.insert_book(book.clone()).await.unwrap();
        let (proof, mut reads) = (ChainHash::of("a proof").unwrap(), Vec::new());

        for size in [1, 32] {
            let ids: Vec<_> = (0..size).map(|_| ContextId::generate().unwrap()).collect();
            macro_rules! measure {
                ($name:literal, $operation:expr) => {
                    let batch =
                        async { drop(try_join_all(ids.iter().map($operation)).await.unwrap()) };
                    reads.push((format!("{} × {size}", $name), self.rows_read_by(batch).await));
                };
            }
            let record =
                |id: &ContextId| Record::new(id.clone(), "GET /".parse().unwrap(), now, now + HOUR);
            let answer =
                |id: &ContextId| KeptAnswer::new(id.clone(), "a".parse().unwrap(), now, now + HOUR);
            let mut pages = size..;
            measure!("insert", |id| store.insert(record(id)));
            measure!("get", |id| store.get(id));
            measure!("spend", |id| store.spend(id, proof, now));
            measure!("link", |id| store.link(id, id));
            measure!("spend a page", |_| store.spend_page(&book, pages.next().unwrap(), now));
            measure!("count", |id| store.count(id.as_str(), HOUR, now));
            measure!("keep an answer", |id| store.keep_answer(answer(id)));
            measure!("get an answer", |id| store.get_answer(id, now));
        }
        let clean_up = async { assert!(store.clean_up(now).await.unwrap() >= 1000) };
        reads.push(("clean up".into(), self.rows_read_by(clean_up).await));
        if self.kind != Kind::Sqlite {
            reads.push(("begin a takeover".into(), self.rows_read_by(self.begin_takeover()).await));
        }
        reads
    }

    /// Once the voiding has taken a step, putting the epoch back ends it.
    async fn begin_takeover(&self) {
        let set_epoch = async |hits: &str| {
            let epoch = "WHERE counter_key = '\tprimary'";
            self.database
                .run(&format!("UPDATE ash_contexts_counters SET hits = {hits} {epoch}"))
                .await;
        };
        set_epoch("hits + 1").await;
        self.store.clean_up(UnixMillis(0)).await.unwrap();
        let voided = "SELECT count(*) FROM ash_contexts WHERE next_context_id = 'voided-by-failover' \
                      AND context_id BETWEEN 'ash_' AND 'ash_0004'";
        self.wait_until(voided, |rows| rows > 0).await;
        set_epoch("hits % 10000000000").await;
    }

    /// It never pauses, so that the voiding cannot get far meanwhile.
    async fn wait_until(&self, query: &str, is_done: impl Fn(i64) -> bool) {
        let wait = async { while !is_done(self.database.number(query).await) {} };
        tokio::time::timeout(Duration::from_secs(60), wait).await.expect(query);
    }
}
