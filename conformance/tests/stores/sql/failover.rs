//! The failover fence, on replicas that are really promoted, and across crashes.

use ash_conformance::harness::{Flavor, MySql, Postgres, Relay};
use ash_store::{Book, Record, SqlStore, Store, UnixMillis};
use futures_util::future::{join, join_all};

use super::{
    Database, LIFETIME, PATIENT, POSTGRES_LOCK_WAITS, eventually, inserted, inserted_book, new_id,
    outcome, record, spend, spend_page, whole_call,
};
use crate::load::Load;
use crate::{block_on, echo, server};

/// Each has a table of its own, where its operation is the first to meet the new primary.
const FIRST_OPERATIONS: [&str; 6] = ["spend", "batch", "link", "page", "insert", "migrate"];

/// What a replica has, and the primary then uses up without its learning of it.
pub(super) struct Usable {
    pub(super) unspent: [Record; 2],
    pub(super) chain: Record,
    pub(super) book: Book,
}

impl Usable {
    pub(super) async fn on(store: &dyn Store) -> Self {
        let chain = inserted(store).await;
        spend(store, &chain).await.unwrap();
        let unspent = [inserted(store).await, inserted(store).await];
        Self { unspent, chain, book: inserted_book(store).await }
    }

    async fn use_one(&self, store: &dyn Store, operation: &str) -> String {
        outcome(&match operation {
            "spend" => spend(store, &self.unspent[0]).await,
            "link" => store.link(&self.chain.id, &new_id()).await,
            _ => spend_page(store, &self.book, 0).await,
        })
    }

    pub(super) async fn use_all(&self, store: &dyn Store) -> Vec<String> {
        join_all(["spend", "link", "page"].map(|operation| self.use_one(store, operation))).await
    }
}

pub(super) const VOID: [&str; 3] = ["NotFound", "NotLinkable", "NotFound"];

async fn fail_over(primary: &str, replica: &str, cut_off: impl Fn(), promote: impl Fn()) {
    let (old, new) = (Database::open(primary).await, Database::open(replica).await);
    let store = |database: &Database, table: &str| {
        let store = database.store(&format!("t_{table}")).timeout(PATIENT).failover_fence();
        if table == "unfenced" { store.dangerously_disable_failover_fence() } else { store }
    };
    let mut tables = Vec::new();
    for table in FIRST_OPERATIONS.into_iter().chain(["racing", "unfenced"]) {
        store(&old, table).migrate().await.unwrap();
        // No clean-up takes the epoch away, whatever its clock says.
        store(&old, table).clean_up(UnixMillis(u64::MAX)).await.unwrap();
        let epochs = old.number(&format!("SELECT count(*) FROM t_{table}_counters")).await;
        assert_eq!(epochs, i64::from(table != "unfenced"));
        assert!(store(&old, table).count("\tprimary", LIFETIME, UnixMillis(0)).await.is_err());
        tables.push((table, Usable::on(&store(&old, table)).await));
    }
    cut_off();
    for (table, usable) in &tables {
        assert_eq!(usable.use_all(&store(&old, table)).await, ["Ok"; 3]);
    }
    promote();

    for (table, usable) in &tables {
        let instance = || store(&new, table);
        let (store, mut fresh) = (instance(), Vec::new());
        match *table {
            "unfenced" => {
                assert_eq!(usable.use_all(&store).await, ["Ok"; 3], "each is used a second time");
                continue;
            }
            "batch" => {
                let spends = join_all(usable.unspent.iter().map(|r| spend(&store, r))).await;
                assert_eq!(spends.iter().map(outcome).collect::<Vec<_>>(), ["NotFound"; 2]);
            }
            "insert" => fresh.push(inserted(&store).await),
            // The instances that come second must not void what the first has issued since.
            "racing" => fresh = join_all((0..8).map(async |_| inserted(&instance()).await)).await,
            "migrate" => store.migrate().await.unwrap(),
            operation => assert!(VOID.contains(&&*usable.use_one(&store, operation).await)),
        }
        // An instance with no fence, such as one of an earlier release, now finds nothing to use.
        let unfenced = instance().dangerously_disable_failover_fence();
        assert_eq!(usable.use_all(&unfenced).await, VOID, "after {table}");
        assert_eq!(outcome(&spend(&store, &usable.chain).await), "AlreadySpent");
        for record in fresh {
            spend(&store, &record).await.expect("a context of the new primary");
        }
        assert_eq!(Usable::on(&store).await.use_all(&store).await, ["Ok"; 3]);
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_promoted_postgres_standby_accepts_nothing_twice() {
    let primary = Postgres::start();
    let standby = primary.start_standby();
    let (cut_off, promote) = (|| standby.stop_following(&primary), || standby.promote());
    block_on(fail_over(&primary.url(), &standby.url(), cut_off, promote));
}

on_mysql_and_mariadb!(a_promoted_mysql_replica_accepts_nothing_twice);
fn a_promoted_mysql_replica_accepts_nothing_twice(flavor: Flavor) {
    let (primary, replica) = MySql::start_with_replica(flavor, "MIXED");
    let (cut_off, promote) = (|| replica.stop_following(&primary), || replica.promote());
    block_on(fail_over(&primary.url(), &replica.url(), cut_off, promote));

    // In a URL the fence is on only when asked for.
    let epochs = "SELECT count(*) FROM ash_contexts_counters";
    for (options, expected) in [("", "0"), ("?failover_fence=true", "1")] {
        block_on(ash_store::connect(&(replica.url() + options))).unwrap();
        assert_eq!(replica.sql(epochs), expected);
    }
}

on_mysql_and_mariadb!(a_mysql_replica_that_repeats_statements_accepts_nothing_twice);
/// Such a replica evaluates each statement for itself, and with it the name of the primary.
fn a_mysql_replica_that_repeats_statements_accepts_nothing_twice(flavor: Flavor) {
    let (primary, replica) = MySql::start_with_replica(flavor, "STATEMENT");
    block_on(async {
        let open = async |url: String| ash_store::connect(&(url + "?failover_fence=true")).await;
        let old = open(primary.url()).await.unwrap();
        // The second round's epoch is one that a voiding has moved.
        let epoch = "SELECT hits FROM ash_contexts_counters";
        for _ in 0..2 {
            inserted(&old).await;
            replica.stop_following(&primary);
            assert_eq!(replica.sql(epoch), "1");
            replica.sql("START REPLICA");
            primary.sql("UPDATE ash_contexts_counters SET hits = 9");
        }
        let usable = Usable::on(&old).await;
        replica.stop_following(&primary);
        assert_eq!(usable.use_all(&old).await, ["Ok"; 3]);
        replica.promote();
        assert_eq!(usable.use_all(&open(replica.url()).await.unwrap()).await, VOID);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_instance_that_comes_second_voids_nothing() {
    let postgres = Postgres::start();
    block_on(async {
        let database = Database::open(&postgres.url()).await;
        let store = database.instance().await;
        let issued_since = inserted(&store).await;
        database.run("UPDATE ash_contexts_counters SET hits = 9").await;

        // Another instance is about to commit the move of the epoch.
        let first = Database::with_connections(&postgres.url(), 1).await;
        first.run("BEGIN; UPDATE ash_contexts_counters SET hits = 1").await;
        let gave_up = outcome(&store.insert(record()).await);
        assert!(gave_up.contains("lock timeout"), "{gave_up}");
        let commit = async {
            database.wait_for(POSTGRES_LOCK_WAITS).await;
            first.run("COMMIT").await;
        };
        join(eventually("an insert", async || store.insert(record()).await.is_ok()), commit).await;
        spend(&store, &issued_since).await.unwrap();
    });
}

/// Gives the number of requests that were accepted twice, as the address moves under load.
fn move_the_address(options: &str) -> usize {
    let primary = Postgres::start();
    let (standby, relay) = (primary.start_standby(), Relay::start(&primary.url()));
    let server = server("actix", &(relay.url() + options));
    let summary = Load::during(server.api, |load| {
        let signed: Vec<_> = (0..10).map(|_| server.api.sign(echo())).collect();
        standby.stop_following(&primary);
        signed.iter().for_each(|call| drop(load.send(call).ok()));
        standby.promote();
        relay.move_to(&standby.url());
        load.wait_for_failure();
    });
    summary.double_spends
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_fails_over_under_load() {
    assert_eq!(move_the_address(""), 0);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn without_the_fence_that_failover_lets_replays_in() {
    assert!(move_the_address("?dangerously_disable_failover_fence=true") >= 10);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_store_that_starts_on_a_standby_keeps_its_fence() {
    let primary = Postgres::start();
    block_on(async {
        let old = ash_store::connect(&primary.url()).await.unwrap();
        let (usable, standby) = (Usable::on(&old).await, primary.start_standby());
        standby.stop_following(&primary);
        let new = ash_store::connect(&standby.url()).await.unwrap();
        assert!(outcome(&whole_call(&new).await).contains("read-only"));
        standby.promote();
        assert_eq!(usable.use_all(&new).await, VOID);
    });
}

/// Neither the first epoch nor a crash voids anything, and the crash undoes no spend.
async fn crash(url: &str, crash_and_restart: impl FnOnce()) {
    let database = Database::open(url).await;
    let unfenced = SqlStore::new(database.pool.clone()).dangerously_disable_failover_fence();
    unfenced.migrate().await.unwrap();
    let (kept, used) = (Usable::on(&unfenced).await, Usable::on(&unfenced).await);

    let store = unfenced.failover_fence();
    assert_eq!(used.use_all(&store).await, ["Ok"; 3]);
    crash_and_restart();
    eventually("service", async || whole_call(&store).await.is_ok()).await;
    store.migrate().await.unwrap();
    assert_eq!(used.use_all(&store).await, ["AlreadySpent", "NotLinkable", "AlreadySpent"]);
    assert_eq!(kept.use_all(&store).await, ["Ok"; 3]);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_postgres_crash_keeps_every_context_and_mark() {
    let mut server = Postgres::start();
    block_on(crash(&server.url(), || server.crash_and_restart()));
}

on_mysql_and_mariadb!(a_mysql_crash_keeps_every_context_and_mark);
fn a_mysql_crash_keeps_every_context_and_mark(flavor: Flavor) {
    let mut server = MySql::start(flavor);
    block_on(crash(&server.url(), || server.crash_and_restart()));
}
