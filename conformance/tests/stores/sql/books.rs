//! The rows of books and of spent pages.

use std::time::Duration;

use ash_conformance::harness::{Flavor, MySql, Postgres};
use ash_core::{ChainHash, ContextId, Mode};
use ash_store::{Book, RETENTION, SqlStore, Store, UnixMillis};
use futures_util::future::{join, join_all};

use super::{
    Database, POSTGRES_LOCK_WAITS, inserted_book, mysql_lock_waits, new_id, outcome, spend_page,
};
use crate::{block_on, sqlite};

/// The rows that format 2 added must still open, whole. Never edit a fixture.
async fn format_2_opens(database: &Database, dump: &str) {
    database.run(dump).await;
    let store = database.instance().await.failover_fence();
    let (id, key) = (
        "ashb_7c1d9e02b6f34a58a1e07d53c9b8f246",
        "5be1a7c40d92f8366e0b7a15c3d4982f71a6e05bd8c9243f0e6b1d7a94c35f08",
    );
    let (issued_at, expires_at) = (UnixMillis(1_800_000_000_123), UnixMillis(1_800_000_300_123));
    let mut book =
        Book::new(id.parse().unwrap(), key.parse().unwrap(), Mode::Strict, issued_at, expires_at);
    book.details = Some(r#"{"address":"127.0.0.1","user":"kim"}"#.into());
    assert_eq!(store.get_book(&book.id).await.unwrap().as_ref(), Some(&book));
    for (number, expected) in [(0, "AlreadySpent"), (1023, "AlreadySpent"), (1, "Ok")] {
        assert_eq!(outcome(&spend_page(&store, &book, number).await), expected);
    }
    let epochs = "SELECT count(*) FROM ash_contexts_counters";
    assert_eq!(database.number(epochs).await, i64::from(dump.contains("primary'")));
}

async fn no_context_id_reaches_their_rows(database: &Database, store: &SqlStore) {
    let book = inserted_book(store).await;
    spend_page(store, &book, 0).await.unwrap();
    for key in [format!("book:{}", book.id), format!("page:{}.0", book.id)] {
        let rows = format!("SELECT count(*) FROM ash_contexts WHERE context_id = '{key}'");
        assert!(database.number(&rows).await == 1 && key.parse::<ContextId>().is_err());
    }
    for id in [book.id.as_str().parse().unwrap(), book.id.page(0).context_id()] {
        assert_eq!(store.get(&id).await.unwrap(), None);
        let spent = store.spend(&id, ChainHash::of("a proof").unwrap(), book.issued_at).await;
        assert_eq!(outcome(&spent), "NotFound");
        assert_eq!(outcome(&store.link(&id, &new_id()).await), "NotLinkable");
    }
}

/// The first release removes, in any order, the rows that expired a minute ago. It runs each minute.
async fn marks_outlast_their_book_by_a_pass_of_any_clean_up(database: &Database, store: &SqlStore) {
    database.run("DELETE FROM ash_contexts").await;
    let book = inserted_book(store).await;
    join_all((0..1024).map(async |n| spend_page(store, &book, n).await.unwrap())).await;
    let next_pass = book.expires_at + RETENTION + Duration::from_secs(1);
    let removable =
        format!("SELECT count(*) FROM ash_contexts WHERE expires_at <= {}", next_pass.0);
    assert_eq!(database.number(&removable).await, 1);

    // Here the book and its marks are all due at once, and the book's row is the one written last.
    let rewrite = "CREATE TABLE copied AS SELECT * FROM ash_contexts; DELETE FROM ash_contexts; \
                   INSERT INTO ash_contexts SELECT * FROM copied ORDER BY context_id DESC";
    database.run(rewrite).await;
    let later = book.keep_until() + 10 * RETENTION;
    assert_eq!(store.clean_up(later).await.unwrap(), 1000);
    assert_eq!(store.get_book(&book.id).await.unwrap(), None);
    assert_eq!(store.clean_up(later).await.unwrap(), 25);
}

async fn a_clock_that_steps_forward_and_back_frees_no_page(store: &SqlStore) {
    let book = inserted_book(store).await;
    spend_page(store, &book, 0).await.unwrap();
    store.clean_up(book.issued_at + Duration::from_secs(3600)).await.unwrap();
    assert_eq!(outcome(&spend_page(store, &book, 0).await), "NotFound");
}

async fn the_clean_out_after_a_restore_loses_the_book(database: &Database, store: &SqlStore) {
    let book = inserted_book(store).await;
    database.run("CREATE TABLE backup AS SELECT * FROM ash_contexts").await;
    let restore = "DELETE FROM ash_contexts; INSERT INTO ash_contexts SELECT * FROM backup";
    spend_page(store, &book, 0).await.unwrap();
    database.run(restore).await;
    spend_page(store, &book, 0).await.expect("a restore alone brings the page back");

    database.run(restore).await;
    database.run("DELETE FROM ash_contexts").await;
    assert_eq!(outcome(&spend_page(store, &book, 0).await), "NotFound");
}

async fn exercise(url: &str, dump: &str) {
    let database = Database::open(url).await;
    format_2_opens(&database, dump).await;
    let store = database.instance().await;
    no_context_id_reaches_their_rows(&database, &store).await;
    marks_outlast_their_book_by_a_pass_of_any_clean_up(&database, &store).await;
    a_clock_that_steps_forward_and_back_frees_no_page(&store).await;
    the_clean_out_after_a_restore_loses_the_book(&database, &store).await;
}

/// `waiting` counts the sessions that wait for a row lock.
async fn exercise_locks(url: &str, waiting: &str) {
    let (database, admin) = (Database::open(url).await, Database::with_connections(url, 1).await);
    let store = database.instance().await;
    let book = inserted_book(&store).await;

    // While one page's statement waits for its mark, the store spends another page of the book.
    admin
        .run(&format!(
            "BEGIN; INSERT INTO ash_contexts (context_id, binding, issued_at, expires_at) \
             VALUES ('page:{}.0', '', 0, 0)",
            book.id
        ))
        .await;
    let (held_up, ()) = join(spend_page(&store, &book, 0), async {
        database.wait_for(waiting).await;
        tokio::time::sleep(Duration::from_millis(100)).await;
        spend_page(&store, &book, 1).await.unwrap();
        admin.run("ROLLBACK").await;
    })
    .await;
    held_up.unwrap();

    // A replay arrives while the book and its marks are being deleted.
    admin.run("BEGIN; DELETE FROM ash_contexts").await;
    let (replay, ()) = join(spend_page(&store, &book, 0), async {
        database.wait_for(waiting).await;
        admin.run("COMMIT").await;
    })
    .await;
    assert_eq!(outcome(&replay), "NotFound");
}

/// On one thread, all pages wait before the first batch starts. Each statement marks its pages with
/// a token of its own.
#[tokio::test]
async fn on_sqlite_one_batch_fills_the_window_since_none_can_run_beside_it() {
    let (_folder, url) = sqlite();
    let database = Database::open(&url).await;
    let store = database.instance().await;
    let book = inserted_book(&store).await;
    let pages = (0..64).map(async |n| spend_page(&store, &book, n).await.unwrap());
    tokio::task::unconstrained(join_all(pages)).await;
    let statements = "SELECT count(DISTINCT proof_hash) FROM ash_contexts \
                      WHERE context_id LIKE 'page:%'";
    assert_eq!(database.number(statements).await, 1);
}

#[test]
fn on_sqlite() {
    block_on(exercise(&sqlite().1, include_str!("../../../fixtures/format-2/sqlite.sql")));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn on_postgres() {
    let server = Postgres::start();
    // Rows then come in the order in which they were written, unless a statement asks for another.
    server.set("enable_indexscan", "off");
    block_on(exercise(&server.url(), include_str!("../../../fixtures/format-2/postgres.sql")));
    block_on(exercise_locks(&server.url(), POSTGRES_LOCK_WAITS));
}

on_mysql_and_mariadb!(on_mysql);
fn on_mysql(flavor: Flavor) {
    let server = MySql::start(flavor);
    block_on(exercise(&server.url(), include_str!("../../../fixtures/format-2/mysql.sql")));
    // At this level InnoDB takes no lock that the statement does not ask for.
    server.sql("SET GLOBAL TRANSACTION ISOLATION LEVEL READ COMMITTED");
    block_on(exercise_locks(&server.url(), &mysql_lock_waits(flavor)));
}
