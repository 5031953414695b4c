//! A database that hangs, and an address that goes silent.

use std::cell::Cell;
use std::pin::pin;
use std::time::{Duration, Instant};

use ash_conformance::harness::{Flavor, MySql, PgBouncer, Postgres, Relay};
use ash_store::sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use ash_store::{SqlStore, Store};
use futures_util::future::{Either, join, join_all, select};

use super::{
    Database, PATIENT, eventually, inserted, inserted_book, on_one_thread, outcome, spend,
    spend_page, whole_call,
};
use crate::load::Load;
use crate::{block_on, server};

/// A short limit, so that a few seconds hold as many abandoned statements as a long stall would.
const LIMIT: Duration = Duration::from_millis(150);
const POOL: u32 = 4;

const POSTGRES_SESSIONS: &str = "SELECT count(*) FROM pg_stat_activity \
    WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()";
const MYSQL_SESSIONS: &str = "SELECT count(*) FROM information_schema.PROCESSLIST \
    WHERE DB = 'test' AND ID <> CONNECTION_ID()";

/// What the clients have seen so far.
#[derive(Default)]
struct Seen {
    successes: Cell<u32>,
}

impl Seen {
    async fn wait_for_service(&self) {
        let target = self.successes.get() + 50;
        eventually("service", async || self.successes.get() >= target).await;
    }
}

/// Runs `fault` while twelve clients make calls, and checks that each is answered promptly.
async fn under_load(store: SqlStore, fault: impl AsyncFnOnce(&Seen)) {
    let patient = store.clone().timeout(PATIENT);
    patient.migrate().await.unwrap();
    let (book, store, seen) =
        (inserted_book(&patient).await, store.timeout(LIMIT), Seen::default());
    let clients = join_all((0..12).map(async |client| {
        for number in (0..1024).cycle() {
            let started = Instant::now();
            let _ = match client {
                0 => spend_page(&store, &book, number).await,
                1 => store.get_book(&book.id).await.map(drop),
                _ => whole_call(&store).await.inspect(|()| seen.successes.update(|n| n + 1)),
            };
            assert!(started.elapsed() < 4 * LIMIT + Duration::from_secs(2));
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }));
    let test = async {
        seen.wait_for_service().await;
        fault(&seen).await;
        seen.wait_for_service().await;
    };
    assert!(matches!(select(pin!(test), clients).await, Either::Left(_)));
}

/// Stalls the database from `begin` to `end`, and counts the store's sessions meanwhile. It must
/// run on one thread, to see what the store logs.
async fn stall(store: SqlStore, url: &str, sessions: &str, begin: &[&str], end: &[&str]) {
    let admin = Database::with_connections(url, 1).await;
    let log = tempfile::NamedTempFile::new().unwrap();
    let logger = tracing_subscriber::fmt().with_writer(log.reopen().unwrap()).finish();
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    let _logging = tracing::subscriber::set_default(logger);
    let is_logged = async || std::fs::read_to_string(&log).unwrap().contains("is stalled");
    under_load(store, async |_| {
        for sql in begin {
            admin.run(sql).await;
        }
        let observer = Database::with_connections(url, 1).await;
        eventually("a log line that names the stall", is_logged).await;
        for _ in 0..10 {
            tokio::time::sleep(LIMIT).await;
            let others_than_admin = observer.number(sessions).await - 1;
            assert!(others_than_admin <= i64::from(2 * POOL + 2), "{others_than_admin} sessions");
        }
        for sql in end {
            admin.run(sql).await;
        }
    })
    .await;
}

async fn small_store(url: &str) -> SqlStore {
    SqlStore::new(Database::with_connections(url, POOL).await.pool)
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_waits_for_a_lock_and_then_for_a_synchronous_standby() {
    let server = Postgres::start();
    let (url, reload) = (server.url(), "SELECT pg_reload_conf()");
    on_one_thread(async {
        let lock = ["BEGIN; LOCK TABLE ash_contexts"];
        stall(small_store(&url).await, &url, POSTGRES_SESSIONS, &lock, &["COMMIT"]).await;
    });
    on_one_thread(async {
        let absent = ["ALTER SYSTEM SET synchronous_standby_names = 'absent'", reload];
        let back = ["ALTER SYSTEM RESET synchronous_standby_names", reload];
        stall(small_store(&url).await, &url, POSTGRES_SESSIONS, &absent, &back).await;
    });
}

async fn pooled_store(url: &str) -> SqlStore {
    let options = url.parse::<PgConnectOptions>().unwrap().extra_float_digits(None);
    let pool = PgPoolOptions::new().max_connections(POOL).connect_lazy_with(options);
    SqlStore::new(pool).pgbouncer()
}

#[test]
#[ignore = "needs PostgreSQL and pgbouncer"]
fn postgres_stalls_and_goes_silent_behind_a_pooler() {
    let server = Postgres::start();
    let bouncer = PgBouncer::start(&server, "");
    on_one_thread(async {
        let (store, lock) =
            (pooled_store(&bouncer.url()).await, ["BEGIN; LOCK TABLE ash_contexts"]);
        stall(store, &server.url(), POSTGRES_SESSIONS, &lock, &["COMMIT"]).await;
        let relay = Relay::start(&bouncer.url());
        go_silent(pooled_store(&relay.url()).await, &relay, &bouncer.url()).await;
    });
}

on_mysql_and_mariadb!(mysql_waits_for_row_locks_and_then_goes_silent);
fn mysql_waits_for_row_locks_and_then_goes_silent(flavor: Flavor) {
    let server = MySql::start(flavor);
    let url = server.url();
    on_one_thread(async {
        let lock = ["BEGIN; SELECT 1 FROM ash_contexts_counters FOR UPDATE"];
        stall(small_store(&url).await, &url, MYSQL_SESSIONS, &lock, &["COMMIT"]).await;
        let relay = Relay::start(&url);
        go_silent(small_store(&relay.url()).await, &relay, &url).await;
        drop_idle_connections(&url).await;
    });
}

on_mysql_and_mariadb!(requests_for_one_locked_row_do_not_stop_the_others);
fn requests_for_one_locked_row_do_not_stop_the_others(flavor: Flavor) {
    let server = MySql::start(flavor);
    block_on(async {
        let store = ash_store::connect(&server.url()).await.unwrap();
        let (locked, admin) =
            (inserted(&store).await, Database::with_connections(&server.url(), 1).await);
        let row = format!("ash_contexts WHERE context_id = '{}'", locked.id);
        admin.run(&format!("BEGIN; SELECT 1 FROM {row} FOR UPDATE")).await;
        for _ in 0..6 {
            assert!(spend(&store, &locked).await.is_err());
        }
        whole_call(&store).await.unwrap();
    });
}

/// The old connections never answer or close. Several rounds catch them at different steps, and
/// would use the pool up if a silent connection kept its place or left a row locked.
async fn go_silent(store: SqlStore, relay: &Relay, url: &str) {
    under_load(store, async |seen| {
        for _ in 0..6 {
            relay.fall_silent();
            tokio::time::sleep(2 * LIMIT).await;
            relay.move_to(url);
            seen.wait_for_service().await;
        }
    })
    .await;
}

/// A NAT forgets idle connections and tells neither end. The next call must still succeed, on the
/// store's own pool and on an application's that is full of such connections.
async fn drop_idle_connections(url: &str) {
    let relay = Relay::start(url);
    let own = ash_store::connect(&relay.url()).await.unwrap();
    let shared = small_store(&relay.url()).await.timeout(Duration::from_secs(4));
    let stores: [&dyn Store; 2] = [&own, &shared];
    for store in stores {
        let book = inserted_book(store).await;
        join_all((0..16).map(|number| join(whole_call(store), spend_page(store, &book, number))))
            .await;
    }
    // The store's own pool trusts a connection for a second, by a clock that a test cannot set.
    tokio::time::sleep(Duration::from_secs(2)).await;
    relay.move_to(url);
    assert_eq!(
        join_all(stores.map(async |store| outcome(&whole_call(store).await))).await,
        ["Ok"; 2]
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_postgres_connection_that_was_dropped_while_idle_fails_no_call() {
    block_on(drop_idle_connections(&Postgres::start().url()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_goes_silent() {
    let postgres = Postgres::start();
    let relay = Relay::start(&postgres.url());
    block_on(async { go_silent(small_store(&relay.url()).await, &relay, &postgres.url()).await });

    let server = server("axum", &relay.url());
    let summary = Load::during(server.api, |load| {
        relay.fall_silent();
        load.wait_for_failure();
        relay.move_to(&postgres.url());
    });
    assert_eq!(summary.double_spends, 0);
}
