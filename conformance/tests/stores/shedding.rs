//! Shedding on real servers. `ash-store` tests its rules against a simulated clock.

use std::time::Duration;

use ash_conformance::harness::{Postgres, Redis, Relay};
use ash_store::{Book, Store, StoreError};
use futures_util::future::join_all;

use crate::sql::Database;
use crate::{block_on, book, sqlite};

type Results = Vec<Result<(), StoreError>>;

async fn new_book(store: &dyn Store) -> Book {
    let book = book();
    store.insert_book(book.clone()).await.unwrap();
    book
}

/// Spends the first pages of a book at a steady rate, without waiting for the results.
async fn spend_pages(store: &dyn Store, book: &Book, pages: u32, every: Duration) -> Results {
    let spend = async |page| {
        tokio::time::sleep(every * page).await;
        store.spend_page(book, page, book.issued_at).await
    };
    join_all((0..pages).map(spend)).await
}

fn count(results: &Results, is_wanted: fn(&StoreError) -> bool) -> usize {
    results.iter().filter(|result| result.as_ref().is_err_and(is_wanted)).count()
}

/// Checks that each page that was shed is unspent, and that each that succeeded is spent.
async fn assert_results_are_true(store: &dyn Store, book: &Book, results: Results) {
    for (page, first) in (0..).zip(results) {
        let mut again = Err(StoreError::Overloaded);
        for _ in 0..30 {
            if matches!(again, Err(StoreError::Overloaded)) {
                again = store.spend_page(book, page, book.issued_at).await;
            }
        }
        match first {
            Ok(()) => assert!(matches!(again, Err(StoreError::AlreadySpent)), "{again:?}"),
            Err(StoreError::Overloaded) => again.unwrap(),
            Err(error) => assert!(matches!(error, StoreError::TimedOut), "{error}"),
        }
    }
}

/// Spends 40 pages a second for three seconds on a server that does not answer.
async fn check_stall(store: &dyn Store, stall: impl AsyncFnOnce(), resume: impl AsyncFnOnce()) {
    let book = new_book(store).await;
    store.spend_page(&book, 1000, book.issued_at).await.unwrap();
    stall().await;
    let results = spend_pages(store, &book, 120, Duration::from_millis(25)).await;
    resume().await;
    let in_doubt = count(&results, |error| matches!(error, StoreError::TimedOut));
    let shed = count(&results, |error| matches!(error, StoreError::Overloaded));
    // About 12 on a quiet machine. Without shedding, all of them are in doubt.
    assert!(in_doubt <= 60 && in_doubt + shed == 120, "{in_doubt} in doubt, {shed} shed");
    assert_results_are_true(store, &book, results).await;
}

#[test]
#[ignore = "needs redis-server"]
fn a_stopped_redis_is_sent_no_more_spends() {
    let redis = Redis::start("");
    block_on(async {
        let store = ash_store::connect(&redis.url()).await.unwrap();
        let signal = |name| redis.process.signal(name);
        check_stall(&store, async || signal("STOP"), async || signal("CONT")).await;
    });
}

async fn check_lock(url: &str, lock: &str) {
    let store = ash_store::connect(url).await.unwrap();
    let admin = Database::with_connections(url, 1).await;
    check_stall(&store, async || admin.run(lock).await, async || admin.run("COMMIT").await).await;
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_locked_postgres_table_is_sent_no_more_spends() {
    block_on(check_lock(&Postgres::start().url(), "BEGIN; LOCK TABLE ash_contexts"));
}

#[test]
fn a_locked_sqlite_file_is_sent_no_more_spends() {
    block_on(check_lock(&sqlite().1, "BEGIN IMMEDIATE"));
}

/// Offers five times the 100 pages a second that the server can take, for two seconds.
async fn check_overload(store: &dyn Store, unlimited: &dyn Store, lift: impl FnOnce()) {
    let book = new_book(store).await;
    let results = spend_pages(store, &book, 1000, Duration::from_millis(2)).await;
    let shed = count(&results, |error| matches!(error, StoreError::Overloaded));
    assert!(shed >= 300, "{shed} shed");
    // In the order of arrival, none of the last half would get its turn in time.
    assert!(results[500..].iter().any(Result::is_ok), "fresh work goes first");
    lift();
    assert_results_are_true(unlimited, &book, results).await;
}

#[test]
#[ignore = "needs redis-server"]
fn an_overloaded_redis_gets_fresh_work_and_the_rest_is_shed() {
    let redis = Redis::start("");
    let relay = Relay::paced(&redis.url(), "ash:ctx:book:", Duration::from_millis(10));
    block_on(async {
        let store = ash_store::connect(&relay.url()).await.unwrap();
        check_overload(&store, &ash_store::connect(&redis.url()).await.unwrap(), || {}).await;
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_overloaded_postgres_gets_fresh_work_and_the_rest_is_shed() {
    let server = Postgres::start();
    block_on(async {
        let store = ash_store::connect(&server.url()).await.unwrap();
        server.sql(
            "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
                 PERFORM pg_advisory_xact_lock(1); PERFORM pg_sleep(0.01); RETURN NEW; END $$; \
             CREATE TRIGGER slow BEFORE INSERT ON ash_contexts FOR EACH ROW EXECUTE FUNCTION slow()",
        );
        let lift = || {
            server.sql("DROP TRIGGER slow ON ash_contexts");
            server.set("synchronous_commit", "off");
        };
        check_overload(&store, &store, lift).await;
    });
}

/// At 250 pages a second, a server that is 50 ms away has a dozen in flight. A pause of this
/// machine looks like overload, so one clean round is enough.
async fn check_distant(url: &str) {
    let relay = Relay::distant(url, Duration::from_millis(50));
    let store = ash_store::connect(&relay.url()).await.unwrap();
    for _round in 0..5 {
        let book = new_book(&store).await;
        let results = spend_pages(&store, &book, 400, Duration::from_millis(4)).await;
        if results.iter().all(Result::is_ok) {
            return;
        }
    }
    panic!("pages failed in every round");
}

#[test]
#[ignore = "needs redis-server"]
fn a_distant_redis_is_not_shed() {
    block_on(check_distant(&Redis::start("").url()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_distant_postgres_with_a_slow_disk_is_not_shed() {
    let server = Postgres::start();
    // Each commit waits for 100 ms before it writes.
    server.set("commit_siblings", "0");
    server.set("commit_delay", "100000");
    block_on(check_distant(&server.url()));
}
