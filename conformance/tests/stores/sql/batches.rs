//! Group commit: operations share a statement, and each still gets its own answer.

use std::time::Duration;

use ash_conformance::harness::{Flavor, MySql, Postgres};
use ash_store::{Count, SqlStore, Store, StoreError, UnixMillis};
use futures_util::FutureExt;
use futures_util::future::{join, join_all};

use super::{
    Database, LIFETIME, inserted, inserted_book, log_of, new_id, on_one_thread, outcome, record,
    spend, spend_page, whole_call,
};
use crate::sqlite;

fn outcomes<T>(results: Vec<Result<T, StoreError>>) -> Vec<String> {
    results.iter().map(outcome).collect()
}

async fn one_bad_record_fails_no_other(database: &Database, store: &SqlStore) {
    let mut records: Vec<_> = (0..20).map(|_| record()).collect();
    records[3] = inserted(store).await;
    records[11] = records[10].clone();
    let inserts = outcomes(join_all(records.iter().map(|r| store.insert(r.clone()))).await);
    for (index, outcome) in inserts.iter().enumerate() {
        assert_eq!(outcome, if [3, 11].contains(&index) { "AlreadyExists" } else { "Ok" });
    }

    let damaged = &records[5].id;
    database
        .run(&format!("UPDATE ash_contexts SET mode = '?' WHERE context_id = '{damaged}'"))
        .await;
    let reads = join_all(records.iter().map(|record| store.get(&record.id))).await;
    for (read, record) in reads.into_iter().zip(&records) {
        assert_eq!(read.ok().flatten().as_ref(), (record.id != *damaged).then_some(record));
    }
}

async fn each_spend_gets_its_own_answer(store: &SqlStore) {
    let (fresh, other, spent) =
        (inserted(store).await, inserted(store).await, inserted(store).await);
    spend(store, &spent).await.unwrap();
    let mut late = inserted(store).await;
    late.issued_at = late.expires_at;
    let batch = [&fresh, &spent, &record(), &fresh, &late, &other];
    assert_eq!(
        outcomes(join_all(batch.map(|record| spend(store, record))).await),
        ["Ok", "AlreadySpent", "NotFound", "AlreadySpent", "Expired", "Ok"]
    );
    for record in [&fresh, &other] {
        let stored = store.get(&record.id).await.unwrap().unwrap();
        assert_eq!(stored.proof_hash, ash_core::ChainHash::of(record.id.as_str()).ok());
        assert_eq!(stored.spent_at, Some(record.issued_at));
    }

    // The rival comes first and loses, which says nothing about the link that is there already.
    let (next, rival) = (new_id(), new_id());
    store.link(&spent.id, &next).await.unwrap();
    let links = [
        (&spent, &rival),
        (&spent, &next),
        (&fresh, &next),
        (&fresh, &next),
        (&fresh, &rival),
        (&late, &next),
    ];
    assert_eq!(
        outcomes(join_all(links.map(|(record, next)| store.link(&record.id, next))).await),
        ["NotLinkable", "Ok", "Ok", "Ok", "NotLinkable", "NotLinkable"]
    );
}

async fn each_page_gets_its_own_answer(store: &SqlStore) {
    let (book, other) = (inserted_book(store).await, inserted_book(store).await);
    let mut unknown = book.clone();
    unknown.id = ash_core::book::BookId::generate().unwrap();
    spend_page(store, &book, 1).await.unwrap();
    let pages = [(&book, 0), (&book, 1), (&unknown, 0), (&other, 1), (&book, 0), (&book, 10)];
    assert_eq!(
        outcomes(join_all(pages.map(|(book, number)| spend_page(store, book, number))).await),
        ["Ok", "AlreadySpent", "NotFound", "Ok", "AlreadySpent", "Ok"]
    );
}

async fn each_hit_gets_its_own_count(store: &SqlStore) {
    let hit = async |(key, window, now): (&str, u64, u64)| {
        let count = store.count(key, Duration::from_millis(window), UnixMillis(now)).await.unwrap();
        (count.hits, count.resets_at.0)
    };
    let odd = r"'; -- \ %_";
    join_all([("ended", 10, 0), (odd, 10, 0)].map(hit)).await;
    let hits = [(odd, 10, 9), ("ended", 20, 10), ("new", 5, 50), (odd, 10, 9), ("ended", 20, 10)];
    assert_eq!(join_all(hits.map(hit)).await, [(2, 10), (1, 30), (1, 55), (3, 10), (2, 30)]);
}

/// One key takes the statement for a lone hit, and two take that for a batch.
async fn a_clock_that_steps_costs_one_window_at_most(store: &SqlStore) {
    const HOUR: u64 = 3_600_000;
    for keys in [&["alone"][..], &["one", "other"]] {
        for (now, hits, resets_at) in [
            (5 * HOUR, 1, 5 * HOUR + 60),
            // Back: the hits still count, but only for a window from now.
            (4 * HOUR, 2, 4 * HOUR + 60),
            (4 * HOUR + 59, 3, 4 * HOUR + 60),
            (4 * HOUR + 60, 1, 4 * HOUR + 120),
            // Forward, and back again.
            (9 * HOUR, 1, 9 * HOUR + 60),
            (5 * HOUR, 2, 5 * HOUR + 60),
            (5 * HOUR + 60, 1, 5 * HOUR + 120),
        ] {
            let hit =
                |key: &&'static str| store.count(key, Duration::from_millis(60), UnixMillis(now));
            for count in join_all(keys.iter().map(hit)).await {
                assert_eq!(count.unwrap(), Count::new(hits, UnixMillis(resets_at)), "at {now}");
            }
        }
    }
}

async fn records_too_large_for_one_message_are_all_kept(store: &SqlStore) {
    let inserts = (0..20).map(|_| {
        let mut record = record();
        record.details = Some("x".repeat(1 << 20).into());
        store.insert(record)
    });
    assert_eq!(outcomes(join_all(inserts).await), ["Ok"; 20]);
}

/// Each instance's batch overlaps the other's in part, and is given in the opposite order.
async fn instances_never_share_a_win(one: &SqlStore, other: &SqlStore) {
    let book = inserted_book(one).await;
    for round in 0..5 {
        let records = join_all((0..30).map(|_| inserted(one))).await;
        let claim = async |store: &SqlStore, index: usize| {
            let page = spend_page(store, &book, round * 30 + index as u32);
            <[_; 2]>::from(join(spend(store, &records[index]), page).await)
                .map(|result| (index, outcome(&result)))
        };
        let claims = (0..20).map(|index| claim(one, index));
        let claims = join_all(claims.chain((10..30).rev().map(|index| claim(other, index)))).await;
        for kind in 0..2 {
            let with = |wanted: &str| {
                let claims = claims.iter().map(|pair| &pair[kind]);
                let mut indices: Vec<_> = claims.filter(|c| c.1 == wanted).map(|c| c.0).collect();
                indices.sort_unstable();
                indices
            };
            assert_eq!(with("Ok"), Vec::from_iter(0..30));
            assert_eq!(with("AlreadySpent"), Vec::from_iter(10..20));
        }
    }
}

async fn exercise(url: &str) {
    let database = Database::open(url).await;
    let store = database.instance().await.failover_fence();
    one_bad_record_fails_no_other(&database, &store).await;
    each_spend_gets_its_own_answer(&store).await;
    each_page_gets_its_own_answer(&store).await;
    each_hit_gets_its_own_count(&store).await;
    a_clock_that_steps_costs_one_window_at_most(&store).await;
    instances_never_share_a_win(&store, &database.instance().await).await;
    records_too_large_for_one_message_are_all_kept(&store).await;
}

/// The driver logs each statement, and a slow one as a warning.
fn no_statement_holds_a_secret(url: &str) {
    let mut secrets = Vec::new();
    let log = log_of(async {
        let store = Database::open(url).await.instance().await;
        let (record, book) = join(inserted(&store), inserted_book(&store)).await;
        spend(&store, &record).await.unwrap();
        spend_page(&store, &book, 0).await.unwrap();
        secrets.extend([record.nonce.unwrap().expose(), book.key.expose()].map(String::from));
    });
    assert!(log.contains("INSERT INTO"), "{log}");
    for secret in secrets {
        let in_hexadecimal: String = secret.bytes().map(|byte| format!("{byte:02x}")).collect();
        assert!(!log.contains(&secret) && !log.contains(&in_hexadecimal), "{log}");
    }
}

#[test]
fn on_sqlite() {
    on_one_thread(exercise(&sqlite().1));
}

on_mysql_and_mariadb!(on_mysql);
fn on_mysql(flavor: Flavor) {
    let server = MySql::start(flavor);
    on_one_thread(exercise(&server.url()));
    no_statement_holds_a_secret(&server.url());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn on_postgres() {
    let server = Postgres::start();
    on_one_thread(exercise(&server.url()));
    no_statement_holds_a_secret(&server.url());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn operations_that_wait_together_share_a_commit() {
    let server = Postgres::start();
    on_one_thread(async {
        let database = Database::open(&server.url()).await;
        let store = database.instance().await;
        let commits = async |rows: &str| {
            let query = format!("SELECT count(DISTINCT xmin::text) FROM {rows}");
            database.number(&query).await
        };
        let records = join_all((0..20).map(|_| inserted(&store))).await;
        assert_eq!(commits("ash_contexts").await, 1);
        join_all(records.iter().map(async |record| spend(&store, record).await.unwrap())).await;
        assert_eq!(commits("ash_contexts WHERE consumed_at IS NOT NULL").await, 1);
        let book = inserted_book(&store).await;
        join_all((0..20).map(|number| spend_page(&store, &book, number))).await;
        assert_eq!(commits("ash_contexts WHERE context_id LIKE 'page:%'").await, 1);
        join_all(records.iter().map(|r| store.count(r.id.as_str(), LIFETIME, r.issued_at))).await;
        assert_eq!(commits("ash_contexts_counters WHERE counter_key LIKE 'ash%'").await, 1);

        // The server refuses a NUL in text, and quotes a row that breaks a constraint.
        database.run("ALTER TABLE ash_contexts ADD CHECK (details <> 'banned')").await;
        let mut records = [record(), record(), record(), record()];
        (records[1].details, records[2].details) = (Some("\0".into()), Some("banned".into()));
        let inserts = outcomes(join_all(records.clone().map(|r| store.insert(r))).await);
        assert_eq!([&inserts[0], &inserts[3]], ["Ok"; 2]);
        assert!(inserts[1].contains("0x00") && inserts[2].contains("constraint"), "{inserts:?}");
        assert!(!inserts[2].contains(records[2].nonce.as_ref().unwrap().expose()));
    });
}

#[test]
fn the_queue_is_bounded_and_forgets_callers_who_have_gone() {
    let (_folder, url) = sqlite();
    on_one_thread(async {
        let database = Database::open(&url).await;
        let store = database.instance().await;
        // The store's task shares this thread, so nothing starts before the next `await`.
        let queued = || {
            let mut insert = tokio::task::unconstrained(store.insert(record()));
            assert!((&mut insert).now_or_never().is_none());
            insert
        };
        let oldest = queued();
        let waiting: Vec<_> = (0..16_384).map(|_| queued()).collect();
        assert_eq!(outcome(&oldest.now_or_never().expect("an answer at once")), "Overloaded");

        drop(waiting);
        let (first, gone, last) = (queued(), queued(), queued());
        drop(gone);
        assert_eq!(outcomes(join_all([first, last]).await), ["Ok"; 2]);
        assert_eq!(database.number("SELECT count(*) FROM ash_contexts").await, 2);
    });
}

#[test]
fn a_busy_store_shares_the_applications_only_connection() {
    let (_folder, url) = sqlite();
    on_one_thread(async {
        let database = Database::with_connections(&url, 1).await;
        let store = database.instance().await;
        let traffic = join_all((0..8).map(async |_| {
            loop {
                whole_call(&store).await.unwrap();
            }
        }));
        let application = database.wait_for("SELECT count(*) / 50 FROM ash_contexts");
        futures_util::future::select(Box::pin(traffic), Box::pin(application)).await;
    });
}

#[test]
fn a_store_outlives_the_runtime_that_ran_its_batch() {
    let (_folder, url) = sqlite();
    let home = tokio::runtime::Runtime::new().unwrap();
    let store = home.block_on(async { Database::open(&url).await.instance().await });
    on_one_thread(async { assert!(store.insert(record()).now_or_never().is_none()) });
    home.block_on(whole_call(&store)).unwrap();
}
