//! Crashes, failovers and freezes. [`Load`] checks the time limit and that service resumes.

use ash_conformance::harness::{Cluster, Pages, Postgres, Redis, Sentinel, wait_until};

use crate::load::{Load, Summary};
use crate::pages::assert_in_doubt;
use crate::{NO_FENCE, echo, server};

#[track_caller]
fn assert_ten_of_each_ran_twice(summary: &Summary) {
    assert!(summary.pages_spent_twice >= 10);
    assert!(summary.double_spends - summary.pages_spent_twice >= 10);
}

fn restart_from_an_old_snapshot(options: &str) -> Summary {
    let mut redis = Redis::start("");
    let server = server("axum", &(redis.url() + options));
    Load::during(server.api, |load| {
        let signed = load.sign_ten_of_each();
        redis.command::<()>(&["SAVE"]);
        signed.iter().for_each(|call| drop(load.send(call).ok()));
        redis.crash_and_restart();
    })
}

#[test]
#[ignore = "needs redis-server"]
fn redis_restarts_from_an_old_snapshot() {
    assert_eq!(restart_from_an_old_snapshot("").double_spends, 0);
    assert_ten_of_each_ran_twice(&restart_from_an_old_snapshot(NO_FENCE));
}

fn fail_over(options: &str) -> Summary {
    let mut group = Sentinel::start();
    let server = server("actix", &(group.url() + options));
    Load::during(server.api, |load| {
        let signed = load.sign_ten_of_each();
        let last = format!("ash:ctx:{}", signed[19].get("x-ash-context-id").unwrap());
        wait_until("the contexts are replicated", || group.replica.command(&["EXISTS", &last]));

        group.replica.stop_following(&group.primary);
        signed.iter().for_each(|call| drop(load.send(call).ok()));
        group.primary.process.stop("KILL");
        load.wait_for_failure();
    })
}

#[test]
#[ignore = "needs redis-server"]
fn sentinel_fails_over_under_load() {
    assert_eq!(fail_over("").double_spends, 0);
}

#[test]
#[ignore = "needs redis-server"]
fn without_the_fence_that_failover_lets_replays_in() {
    assert_ten_of_each_ran_twice(&fail_over(NO_FENCE));
}

#[test]
#[ignore = "needs redis-server"]
fn a_demoted_primary_is_left_behind() {
    let group = Sentinel::start();
    let server = server("axum", &group.url());
    let summary = Load::during(server.api, |_| {
        group.replica.command::<()>(&["REPLICAOF", "NO", "ONE"]);
        group.primary.command::<()>(&["REPLICAOF", "127.0.0.1", &group.replica.port.to_string()]);
    });
    assert_eq!(summary.double_spends, 0);
}

#[test]
#[ignore = "needs redis-server"]
fn a_cluster_moves_a_slot_under_load() {
    let cluster = Cluster::start();
    // The tag puts every context into one slot, which the first node holds.
    let server = server("axum", &format!("{}?key_prefix=%7Bb%7D", cluster.url()));
    let (source, target) = (&cluster.nodes[0], &cluster.nodes[1]);
    let slot = source.command::<u16>(&["CLUSTER", "KEYSLOT", "{b}"]).to_string();
    let [source_id, target_id] =
        [source, target].map(|node| node.command::<String>(&["CLUSTER", "MYID"]));

    let summary = Load::during(server.api, |load| {
        let (in_flight, pages) = (server.api.sign(echo()), Pages::fetch(server.api));
        target.command::<()>(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &source_id]);
        source.command::<()>(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &target_id]);
        load.wait_for_service();
        while let [key] =
            &source.command::<Vec<String>>(&["CLUSTER", "GETKEYSINSLOT", &slot, "1"])[..]
        {
            source.command::<()>(&[
                "MIGRATE",
                "127.0.0.1",
                &target.port.to_string(),
                key,
                "0",
                "5000",
            ]);
        }
        for node in [target, source, &cluster.nodes[2]] {
            node.command::<()>(&["CLUSTER", "SETSLOT", &slot, "NODE", &target_id]);
        }
        load.send(&in_flight).refused(450, "fetch a new one");
        assert_in_doubt(load.send(&pages.sign(echo(), 0)));
    });
    assert_eq!(summary.double_spends, 0);
    assert!(source.command::<u64>(&["DBSIZE"]) == 0 && target.command::<u64>(&["DBSIZE"]) >= 75);
}

/// `signal` ends the first primary, or freezes it so that its connections never answer or close.
fn fail_over_in_a_cluster(options: &str, signal: &str) -> Summary {
    let cluster = Cluster::start();
    let (primary, replica) = (&cluster.nodes[0], cluster.add_replica());
    let server = server("actix", &(cluster.url() + options));
    Load::during(server.api, |load| {
        // A third of these are kept by the primary that fails.
        let signed: Vec<_> = (0..60).map(|_| server.api.sign(echo())).collect();
        let books = (0..60).map(|_| Pages::fetch(server.api).sign(echo(), 0));
        let signed: Vec<_> = books.chain(signed).collect();
        let offset = |redis: &Redis| redis.info("master_repl_offset").parse::<u64>().unwrap();
        let written = offset(primary);
        wait_until("they are replicated", || offset(&replica) >= written);

        replica.stop_following(primary);
        signed.iter().for_each(|call| drop(load.send(call).ok()));
        primary.process.signal(signal);
        wait_until("the replica is promoted", || replica.info("role") == "master");
        wait_until("every shard serves again", || {
            (0..40).all(|_| server.api.send(&echo().context_request()).status == 200)
        });
    })
}

#[test]
#[ignore = "needs redis-server"]
fn a_cluster_replaces_a_crashed_primary() {
    assert_eq!(fail_over_in_a_cluster("", "KILL").double_spends, 0);
    let unfenced = fail_over_in_a_cluster(NO_FENCE, "KILL");
    assert!(0 < unfenced.pages_spent_twice && unfenced.pages_spent_twice < unfenced.double_spends);
}

#[test]
#[ignore = "needs redis-server"]
fn a_cluster_replaces_a_silent_primary() {
    assert_eq!(fail_over_in_a_cluster("", "STOP").double_spends, 0);
}

#[test]
#[ignore = "needs redis-server"]
fn it_reconnects_past_silent_sentinels() {
    let group = Sentinel::start();
    // Each of these takes a connection and never answers, so connecting outlasts any one request.
    let silent = [(); 3].map(|()| std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let hosts: String =
        silent.iter().map(|listener| format!("{},", listener.local_addr().unwrap())).collect();
    let server = server("axum", &group.url().replace("://", &format!("://{hosts}")));
    let summary =
        Load::during(server.api, |_| group.primary.command(&["CLIENT", "KILL", "TYPE", "normal"]));
    assert_eq!(summary.double_spends, 0);
}

#[test]
#[ignore = "needs redis-server"]
fn redis_freezes() {
    let redis = Redis::start("");
    let server = server("actix", &redis.url());
    let summary = Load::during(server.api, |load| {
        let signed = [server.api.sign(echo()), Pages::fetch(server.api).sign(echo(), 0)];
        redis.process.signal("STOP");
        // Only what was sent before the silence was noticed can time out. The rest is shed.
        load.wait_for_failure();
        signed.iter().for_each(|call| drop(load.send(call).refused(429, "store")));
        redis.process.signal("CONT");
        load.wait_for_service();
        signed.iter().for_each(|call| drop(load.send(call).ok()));
    });
    assert!(summary.double_spends == 0 && summary.failures >= 2);
}

#[test]
#[ignore = "needs redis-server"]
fn redis_drops_an_idle_connection() {
    let redis = Redis::start("");
    let server = server("axum", &redis.url());
    for signed in [server.api.sign(echo()), Pages::fetch(server.api).sign(echo(), 0)] {
        assert!(redis.command::<u64>(&["CLIENT", "KILL", "TYPE", "normal"]) >= 1);
        server.api.send(&signed).ok();
    }
}

/// The server may still have a book in its cache when Redis has lost it.
fn lose_everything(options: &str, lose: impl FnOnce(&mut Redis)) {
    let mut redis = Redis::start("");
    let server = server("axum", &(redis.url() + options));
    let summary = Load::during(server.api, |load| {
        let (pages, signed) = (Pages::fetch(server.api), server.api.sign(echo()));
        let [spent, unspent] = [0, 1].map(|number| pages.sign(echo(), number));
        load.send(&spent).ok();
        load.send(&signed).ok();
        lose(&mut redis);
        load.wait_for_service();
        [spent, unspent, signed].iter().for_each(|call| assert_in_doubt(load.send(call)));
        assert!(!redis.command::<bool>(&["EXISTS", &format!("ash:ctx:book:{}", pages.id)]));
    });
    assert_eq!(summary.double_spends, 0);
}

#[test]
#[ignore = "needs redis-server"]
fn redis_crashes_with_nothing_saved() {
    lose_everything("", Redis::crash_and_restart);
}

#[test]
#[ignore = "needs redis-server"]
fn redis_is_flushed() {
    for options in ["", NO_FENCE] {
        lose_everything(options, |redis| {
            redis.command::<()>(&["FLUSHALL"]);
            redis.command::<()>(&["SCRIPT", "FLUSH"]);
        });
    }
}

#[test]
#[ignore = "needs redis-server"]
fn redis_evicts() {
    for policy in ["volatile-lru", "allkeys-random"] {
        lose_everything("", |redis| {
            redis.command::<()>(&["CONFIG", "SET", "maxmemory-policy", policy]);
            redis.command::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
            wait_until("every key is evicted", || redis.command::<u64>(&["DBSIZE"]) == 0);
            redis.command::<()>(&["CONFIG", "SET", "maxmemory", "0"]);
        });
    }
}

#[test]
#[ignore = "needs redis-server"]
fn a_full_redis_that_evicts_nothing_accepts_nothing_and_loses_nothing() {
    let redis = Redis::start("maxmemory-policy noeviction");
    let server = server("actix", &redis.url());
    for signed in [server.api.sign(echo()), Pages::fetch(server.api).sign(echo(), 0)] {
        redis.command::<()>(&["CONFIG", "SET", "maxmemory", "1"]);
        server.api.send(&signed).refused(500, "store");
        redis.command::<()>(&["CONFIG", "SET", "maxmemory", "0"]);
        server.api.send(&signed).ok();
        server.api.send(&signed).refused(452, "used");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres_restarts_under_load() {
    let mut postgres = Postgres::start();
    let server = server("axum", &postgres.url());
    let unspent = server.api.sign(echo());
    assert_eq!(Load::during(server.api, |_| postgres.crash_and_restart()).double_spends, 0);
    wait_until("the context from before the crash is accepted", || {
        server.api.send(&unspent).status == 200
    });
}
