//! The newest Redis, Valkey and PostgreSQL. The other tests run on Debian's, which are older.

use ash_conformance::harness::{Pages, Postgres, Redis};

use crate::contract::shared;
use crate::{echo, server};

/// Spends a context and a page after the replica has stopped following, and replays them on it.
fn assert_fence_holds(urls: [&str; 2], cut_off: impl FnOnce(), promote: impl FnOnce()) {
    let old = server("axum", urls[0]);
    let signed = [old.api.sign(echo()), Pages::fetch(old.api).sign(echo(), 0)];
    cut_off();
    signed.iter().for_each(|call| drop(old.api.send(call).ok()));
    promote();
    let new = server("axum", urls[1]);
    signed.iter().for_each(|call| assert_eq!(new.api.send(call).status, 450));
    new.api.sign_and_send(echo()).ok();
}

fn check_redis(primary: &Redis) {
    let replica = primary.replica("");
    shared(&primary.url());
    let cut_off = || {
        let offset = |redis: &Redis| redis.info("master_repl_offset").parse::<u64>().unwrap();
        let written = offset(primary);
        ash_conformance::harness::wait_until("all is replicated", || offset(&replica) >= written);
        replica.stop_following(primary);
    };
    let promote = || replica.command(&["REPLICAOF", "NO", "ONE"]);
    assert_fence_holds([&primary.url(), &replica.url()], cut_off, promote);
}

#[test]
#[ignore = "needs .ci/conda redis"]
fn redis() {
    check_redis(&Redis::start_newest());
}

#[test]
#[ignore = "needs .ci/conda valkey"]
fn valkey() {
    check_redis(&Redis::start_valkey());
}

#[test]
#[ignore = "needs .ci/conda postgres"]
fn postgres() {
    let primary = Postgres::start_newest();
    let standby = primary.start_standby();
    shared(&primary.url());
    let urls = [primary.url(), standby.url()];
    let cut_off = || standby.stop_following(&primary);
    assert_fence_holds([&urls[0], &urls[1]], cut_off, || standby.promote());
}
