//! Only the primary spends, and the store finds it again when it changes.

use std::time::Duration;

use ash_conformance::harness::{Cluster, Redis, Sentinel, wait_until};
use ash_store::deadpool_redis::sentinel::{self, SentinelNodeConnectionInfo, SentinelServerType};
use ash_store::deadpool_redis::{RedisConnectionInfo, cluster, redis};
use ash_store::{RedisStore, Store, StoreError, UnixMillis};
use futures_util::future::{join, join_all};

use super::{assert_works, book, issue, record, spend, spend_page};
use crate::block_on;

#[test]
#[ignore = "needs redis-server"]
fn a_replica_that_takes_writes_spends_nothing() {
    let (primary, demoted) = (Redis::start(""), Redis::start("replica-read-only no"));
    block_on(async {
        let left_behind = ash_store::connect(&demoted.url()).await.unwrap();
        demoted.command::<()>(&["REPLICAOF", "127.0.0.1", &primary.port.to_string()]);
        demoted.wait_until_in_step();
        let store = ash_store::connect(&primary.url()).await.unwrap();
        let (first, _) = issue(&store).await;
        spend(&store, &first).await.unwrap();
        let (unspent, issued_book) = issue(&store).await;
        wait_until("all is replicated", || demoted.command::<u64>(&["DBSIZE"]) == 4);

        for refused in [
            spend(&left_behind, &unspent).await,
            spend_page(&left_behind, &issued_book, 0).await,
            left_behind.link(&first.id, &unspent.id).await,
            left_behind.insert(record()).await,
            left_behind.insert_book(book()).await,
            left_behind.get(&record().id).await.map(drop),
        ] {
            let error = refused.unwrap_err();
            assert!(matches!(error, StoreError::Backend(_)), "{error}");
            assert!(error.to_string().contains("replica"), "{error}");
        }
        spend(&store, &unspent).await.unwrap();
        spend_page(&store, &issued_book, 0).await.unwrap();
    });
}

/// A sentinel that watches this address as `ash`, and never fails over by itself.
pub fn lone_sentinel(port: u16) -> (Redis, String) {
    let sentinel = Redis::sentinel(&format!("sentinel monitor ash 127.0.0.1 {port} 2"));
    let url = format!("redis+sentinel://127.0.0.1:{}/ash", sentinel.port);
    (sentinel, url)
}

pub fn point_at(sentinel: &Redis, primary: &Redis) {
    sentinel.command::<()>(&["SENTINEL", "REMOVE", "ash"]);
    let port = primary.port.to_string();
    sentinel.command::<()>(&["SENTINEL", "MONITOR", "ash", "127.0.0.1", &port, "2"]);
}

#[test]
#[ignore = "needs redis-server"]
fn a_write_that_the_old_primary_refuses_goes_to_the_new_one_at_once() {
    for is_demoted in [true, false] {
        let (old, new) = (Redis::start("replica-read-only no"), Redis::start(""));
        let (sentinel, url) = lone_sentinel(old.port);
        block_on(async {
            let store = ash_store::connect(&url).await.unwrap();
            point_at(&sentinel, &new);
            if is_demoted {
                old.command::<()>(&["REPLICAOF", "127.0.0.1", &new.port.to_string()]);
            } else {
                old.command::<()>(&["CONFIG", "SET", "min-replicas-to-write", "1"]);
            }
            assert_works(&store).await;
        });
        assert_eq!(new.command::<u64>(&["DBSIZE"]), 2);
    }
}

#[test]
#[ignore = "needs redis-server"]
fn it_moves_at_the_promotion_while_another_replica_is_still_syncing() {
    let mut old = Redis::start("");
    let (new, lagging) = (old.replica(""), old.replica("replica-priority 0"));
    // With a wrong password, it never finishes its sync with the new primary.
    lagging.command::<()>(&["CONFIG", "SET", "masterauth", "wrong"]);
    let sentinel = Redis::sentinel(&format!(
        "sentinel monitor ash 127.0.0.1 {} 1\nsentinel down-after-milliseconds ash 1500",
        old.port
    ));
    let lists = |text: &str| sentinel.command::<String>(&["INFO", "sentinel"]).contains(text);
    wait_until("the sentinel knows both replicas", || lists("slaves=2"));
    block_on(async {
        let url = format!("redis+sentinel://127.0.0.1:{}/ash", sentinel.port);
        let store = ash_store::connect(&url).await.unwrap();
        old.process.stop("KILL");
        wait_until("the sentinel has seen the promotion", || {
            let question = ["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "ash"];
            sentinel.command::<(String, u16)>(&question).1 == new.port
        });
        // A read finds the old connection dead. An insert would not be sent again to a new primary.
        store.get(&record().id).await.unwrap();
        assert_works(&store).await;
    });
    assert!(lists(&format!("address=127.0.0.1:{}", old.port)), "the failover is not over");
}

#[test]
#[ignore = "needs redis-server"]
fn a_sentinel_account_needs_only_the_listing() {
    let redis = Redis::start("");
    let (sentinel, url) = lone_sentinel(redis.port);
    sentinel.command::<()>(&["ACL", "SETUSER", "default", "-sentinel", "+sentinel|masters"]);
    block_on(async { assert_works(&ash_store::connect(&url).await.unwrap()).await });
}

fn sentinel_pool(group: &Sentinel) -> sentinel::Pool {
    let account = RedisConnectionInfo {
        username: Some("app".into()),
        password: Some("secret".into()),
        ..RedisConnectionInfo::default()
    };
    let urls: Vec<_> = group.sentinels.iter().map(Redis::url).collect();
    let node = SentinelNodeConnectionInfo { tls_mode: None, redis_connection_info: Some(account) };
    sentinel::Config::from_urls(urls, "ash".into(), SentinelServerType::Master)
        .with_node_connection_info(Some(node))
        .create_pool(None)
        .unwrap()
}

#[test]
#[ignore = "needs redis-server"]
fn it_leaves_a_primary_that_the_sentinels_have_lost_but_that_still_answers() {
    let group = Sentinel::start();
    for redis in [&group.primary, &group.replica] {
        redis.command::<()>(&["ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all"]);
    }
    block_on(async {
        let url = group.url().replace("://", "://app:secret@");
        let from_url = ash_store::connect(&url).await.unwrap();
        let from_pool = RedisStore::connect(sentinel_pool(&group)).await.unwrap();
        let (record, book) = issue(&from_url).await;
        wait_until("all is replicated", || group.replica.command::<u64>(&["DBSIZE"]) == 2);

        // The sentinels and the replica use this account, and lose their connections with it.
        let mut admin = redis::pipe();
        admin.cmd("ACL").arg(&["SETUSER", "default", "off"]);
        admin.cmd("CLIENT").arg(&["KILL", "USER", "default"]);
        let client = redis::Client::open(group.primary.url());
        admin.exec(&mut client.unwrap().get_connection().unwrap()).unwrap();
        spend(&from_url, &record).await.unwrap();
        spend_page(&from_pool, &book, 0).await.unwrap();

        wait_until("the replica is promoted", || group.replica.info("role") == "master");
        let (newer, _) = issue(&ash_store::connect(&group.replica.url()).await.unwrap()).await;
        for store in [&from_url as &dyn Store, &from_pool] {
            let moved = async {
                while !matches!(store.get(&newer.id).await, Ok(Some(_))) {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            };
            tokio::time::timeout(Duration::from_secs(30), moved).await.expect("the store moves");
            assert!(matches!(spend(store, &record).await, Err(StoreError::NotFound)));
            assert!(matches!(spend_page(store, &book, 0).await, Err(StoreError::NotFound)));
            assert_works(store).await;
        }
    });
}

#[test]
#[ignore = "needs redis-server"]
fn the_other_shards_serve_while_one_is_silent_and_until_it_is_replaced() {
    let cluster = Cluster::start();
    let replica = cluster.add_replica();
    // Nothing replaces the silent primary, or stops the others, until the test says so.
    replica.command::<()>(&["CONFIG", "SET", "cluster-replica-no-failover", "yes"]);
    for node in &cluster.nodes {
        node.command::<()>(&["CONFIG", "SET", "cluster-require-full-coverage", "no"]);
    }
    block_on(async {
        let urls: Vec<_> = cluster.nodes.iter().map(Redis::url).collect();
        let pool = cluster::Config::from_urls(urls).create_pool(None).unwrap();
        let from_pool = RedisStore::connect(pool).await.unwrap();
        let from_url = ash_store::connect(&cluster.url()).await.unwrap();
        let stores = [&from_url as &dyn Store, &from_pool];

        // A key's tag decides its shard: `{b}` is on the first, and `{a}` on the last.
        let count = async |store: &dyn Store, key| {
            store.count(key, Duration::from_secs(60), UnixMillis::now()).await
        };
        cluster.nodes[0].process.signal("STOP");
        join_all(stores.map(async |store| {
            for _ in 0..3 {
                let (silent, other) = join(count(store, "{b}"), count(store, "{a}")).await;
                assert!(silent.is_err() && other.is_ok(), "{silent:?} {other:?}");
            }
        }))
        .await;

        replica.command::<()>(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
        let moved = join_all(stores.map(async |store| {
            while count(store, "{b}").await.is_err() {
                count(store, "{a}").await.unwrap();
            }
        }));
        tokio::time::timeout(Duration::from_secs(60), moved).await.expect("both reach the replica");
    });
}
