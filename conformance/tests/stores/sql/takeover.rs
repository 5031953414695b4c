//! The time in which a new primary serves while the old one's rows are being voided.
//!
//! The table starts with filler rows, whose keys come before all others. A lock on one of them holds
//! the voiding up, so every row under test is still there, as it would be in a table of millions.

use ash_conformance::harness::{Flavor, MySql, Postgres, ReferenceServer, repository};
use ash_store::{KeptAnswer, Record, SqlStore, Store, UnixMillis};
use futures_util::future::join_all;

use super::failover::{Usable, VOID};
use super::{
    Database, LIFETIME, POSTGRES_LOCK_WAITS, eventually, inserted, mysql_lock_waits, new_id,
    on_one_thread, outcome, record, spend, spend_page, whole_call,
};
use crate::{echo, server};

const EPOCH: &str = "SELECT hits FROM ash_contexts_counters WHERE counter_key = '\tprimary'";
const FIRST_TAKEOVER: i64 = 10_000_000_000;

struct Scene<'a> {
    url: &'a str,
    database: Database,
    /// Holds the lock.
    admin: Database,
    store: SqlStore,
    /// Counts the sessions that wait for a row lock.
    lock_waits: &'a str,
    /// Makes the store see another primary.
    fail_over: &'a dyn Fn(),
}

impl<'a> Scene<'a> {
    async fn new(url: &'a str, lock_waits: &'a str, fail_over: &'a dyn Fn()) -> Self {
        let (database, admin) =
            (Database::open(url).await, Database::with_connections(url, 1).await);
        let store = database.instance().await.failover_fence();
        store.migrate().await.unwrap();
        Self { url, database, admin, store, lock_waits, fail_over }
    }

    /// Fails over, with the voiding set to stop in its third step, at the one unspent filler.
    async fn fail_over_and_hold(&self) {
        let filler = |n| format!("('{n:04}', '', 0, {}, NULLIF({n}, 2500))", i64::MAX);
        let fillers: Vec<_> = (0..3500).map(filler).collect();
        let columns = "ash_contexts (context_id, binding, issued_at, expires_at, consumed_at)";
        self.database.run(&format!("INSERT INTO {columns} VALUES {}", fillers.join(", "))).await;
        self.admin
            .run("BEGIN; SELECT 1 FROM ash_contexts WHERE context_id = '2500' FOR UPDATE")
            .await;
        (self.fail_over)();
    }

    async fn wait_until_held(&self) {
        self.database.wait_for(self.lock_waits).await;
    }

    /// The clean-up starts the voiding again, should it have stopped.
    async fn finish(&self) {
        self.admin.run("COMMIT").await;
        eventually("the end of the takeover", async || {
            self.store.clean_up(UnixMillis(0)).await.unwrap();
            self.database.number(EPOCH).await < FIRST_TAKEOVER
        })
        .await;
        assert_eq!(self.rows("context_id < 'a' AND next_context_id IS NULL").await, 0);
        self.database.run("DELETE FROM ash_contexts WHERE context_id < 'a'").await;
    }

    async fn rows(&self, condition: &str) -> i64 {
        self.database.number(&format!("SELECT count(*) FROM ash_contexts WHERE {condition}")).await
    }

    fn unfenced(&self) -> SqlStore {
        self.store.clone().dangerously_disable_failover_fence()
    }
}

/// Two of a kind take the statements for a batch.
async fn use_together(store: &SqlStore, usable: &[Usable; 2]) -> Vec<Vec<String>> {
    join_all(usable.iter().map(|usable| usable.use_all(store))).await
}

async fn two(store: &SqlStore) -> [Usable; 2] {
    [Usable::on(store).await, Usable::on(store).await]
}

async fn new_rows_serve_while_old_ones_are_there(scene: &Scene<'_>) {
    let store = &scene.store;
    let old = two(store).await;
    let (id, now) = (old[0].chain.id.clone(), UnixMillis::now());
    let answer = KeptAnswer::new(id.clone(), "kept".parse().unwrap(), now, now + LIFETIME);
    store.keep_answer(answer.clone()).await.unwrap();
    scene.fail_over_and_hold().await;

    let (lone, batch) = (Usable::on(store).await, two(store).await);
    let (later, for_unfenced) = (two(store).await, Usable::on(store).await);
    let issued_together = join_all([inserted(store), inserted(store)]).await;
    scene.wait_until_held().await;
    assert_eq!(store.get(&lone.unspent[0].id).await.unwrap().as_ref(), Some(&lone.unspent[0]));
    assert_eq!(lone.use_all(store).await, ["Ok"; 3]);
    assert_eq!(lone.use_all(store).await, ["AlreadySpent", "NotLinkable", "AlreadySpent"]);
    assert_eq!(use_together(store, &batch).await, [["Ok"; 3]; 2]);

    // Another instance has seen nothing of the takeover.
    for instance in [store, &store.clone().failover_fence()] {
        assert_eq!(old[0].use_all(instance).await, VOID);
        assert_eq!(use_together(instance, &old).await, [VOID; 2]);
        assert_eq!(instance.get(&old[0].unspent[0].id).await.unwrap(), None);
        assert_eq!(outcome(&spend(instance, &old[0].chain).await), "AlreadySpent");
    }
    assert_eq!(scene.rows(&format!("context_id = 'book:{}'", old[0].book.id)).await, 1);

    scene.finish().await;
    assert_eq!(use_together(&scene.unfenced(), &old).await, [VOID; 2]);
    assert_eq!(use_together(store, &later).await, [["Ok"; 3]; 2]);
    assert_eq!(for_unfenced.use_all(&scene.unfenced()).await, ["Ok"; 3]);
    for record in issued_together {
        spend(store, &record).await.unwrap();
    }
    assert_eq!(outcome(&spend_page(store, &lone.book, 0).await), "AlreadySpent");
    assert_eq!(store.get_answer(&id, now).await.unwrap(), Some(answer.sealed));
    let fresh = inserted(store).await.id;
    assert_eq!(scene.rows(&format!("context_id = '{fresh}' AND next_context_id IS NULL")).await, 1);
}

/// On MySQL the first primary comes back, and then the second.
async fn each_failover_in_a_takeover_voids_all_again(scene: &Scene<'_>) {
    let store = &scene.store;
    let mut old = vec![Usable::on(store).await];
    scene.fail_over_and_hold().await;
    for _ in 0..2 {
        old.push(Usable::on(store).await);
        scene.wait_until_held().await;
        (scene.fail_over)();
        // The rows with the last takeover's epoch are the first to meet the new primary.
        for usable in old.iter().rev() {
            assert_eq!(usable.use_all(store).await, VOID);
        }
    }
    let new = Usable::on(store).await;
    scene.finish().await;
    for usable in &old {
        assert_eq!(usable.use_all(store).await, VOID);
    }
    assert_eq!(new.use_all(store).await, ["Ok"; 3]);
}

/// Another instance ends the takeover while a step of this one's is on its way.
async fn a_step_that_comes_late_voids_nothing(scene: &Scene<'_>) {
    let store = &scene.store;
    scene.fail_over_and_hold().await;
    whole_call(store).await.unwrap();
    scene.wait_until_held().await;
    let end = format!("SET hits = hits % {FIRST_TAKEOVER} WHERE counter_key = '\tprimary'");
    scene.database.run(&format!("UPDATE ash_contexts_counters {end}")).await;

    let [unspent, chain] = ["2600.a", "2600.b"].map(|id| {
        let mut record: Record = record();
        record.id = id.parse().unwrap();
        record
    });
    for record in [&unspent, &chain] {
        store.insert(record.clone()).await.unwrap();
    }
    spend(store, &chain).await.unwrap();
    scene.admin.run("COMMIT").await;
    // The step has no other sign of its end than that these take longer.
    for _ in 0..20 {
        whole_call(store).await.unwrap();
    }
    spend(store, &unspent).await.unwrap();
    store.link(&chain.id, &new_id()).await.unwrap();
    scene.database.run("DELETE FROM ash_contexts").await;
}

/// Release 0.1.1 takes the epoch of a takeover for another primary's, and voids in one transaction.
async fn a_released_instance_spends_no_old_row(scene: &Scene<'_>) {
    let program = repository().join("target/debug/examples/released-server-38a460e");
    assert!(program.exists(), "run .ci/released to build {}", program.display());
    let url = format!("{}?failover_fence=true", scene.url);
    let released = ReferenceServer::start(program.to_str().unwrap(), &["--store", &url], &[]);
    let (old_api, today) = (released.api, server("axum", &url));
    let old = [old_api.sign(echo()), today.api.sign(echo())];

    scene.fail_over_and_hold().await;
    today.api.send(&today.api.sign(echo())).ok();
    let tagged = Usable::on(&scene.store).await;
    today.api.send(&old[0]).refused(450, "");
    assert_eq!(old_api.send(&old[1]).status, 500, "its voiding waits for the lock");
    scene.admin.run("COMMIT").await;
    eventually("service", async || old_api.send(&echo().context_request()).status == 200).await;
    scene.finish().await;
    for (issuer, other) in [(old_api, today.api), (today.api, old_api)] {
        old.iter().for_each(|call| drop(issuer.send(call).refused(450, "")));
        other.send(&issuer.sign(echo())).ok();
    }

    // It leaves a chain alone that records an epoch. That must not stay open on a later primary.
    let id = &tagged.chain.id;
    let others_tag = format!("SET next_context_id = 'takeover-{}'", 7 * FIRST_TAKEOVER + 9);
    scene
        .database
        .run(&format!("UPDATE ash_contexts {others_tag} WHERE context_id = '{id}'"))
        .await;
    assert_eq!(outcome(&scene.store.link(id, &new_id()).await), "NotLinkable");
}

fn exercise(url: &str, lock_waits: &str, fail_over: &dyn Fn()) {
    on_one_thread(async {
        let scene = Scene::new(url, lock_waits, fail_over).await;
        new_rows_serve_while_old_ones_are_there(&scene).await;
        each_failover_in_a_takeover_voids_all_again(&scene).await;
        a_step_that_comes_late_voids_nothing(&scene).await;
        a_released_instance_spends_no_old_row(&scene).await;
    });
}

#[test]
#[ignore = "needs PostgreSQL and .ci/released"]
fn on_postgres() {
    let server = Postgres::start();
    // To the fence this is a new timeline: the last ten digits of the epoch are another primary's.
    let fail_over =
        "UPDATE ash_contexts_counters SET hits = hits + 1 WHERE counter_key = '\tprimary'";
    exercise(&server.url(), POSTGRES_LOCK_WAITS, &|| drop(server.sql(fail_over)));
}

on_mysql_and_mariadb!(
    on_mysql,
    "needs .ci/mysql and .ci/released",
    "needs MariaDB and .ci/released"
);
fn on_mysql(flavor: Flavor) {
    let server = MySql::start(flavor);
    let fail_over = || drop(server.sql("SET GLOBAL server_id = 3 - @@global.server_id"));
    exercise(&server.url(), &mysql_lock_waits(flavor), &fail_over);
}
