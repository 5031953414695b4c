//! One call at a time, whose instance is killed at its `COMMIT` and stays down.
//!
//! At full size this is the benchmark of how soon such a call ends.

use std::time::{Duration, Instant};

use ash_conformance::harness::{Api, Postgres, Redis};

use super::callers::{Callers, Transfer};
use super::commit_trap::{Moment, TrappedWallets};
use super::database::{Database, OPENING_BALANCE};
use crate::is_full_size;
use crate::rig::{Language, Write, tcp_balancer};

const TARGET: Duration = Duration::from_secs(1);

fn the_other_instance_ends_the_call(postgres: &Postgres, store_name: &str, store: &str) {
    let mut wallets = TrappedWallets::start(&postgres.url(), store);
    let database = Database::open(&postgres.url());
    let balancer = tcp_balancer(wallets.fleet.apis());
    let callers = Callers::of(Api(balancer.address));
    let (rounds, mut transfers) = (if is_full_size() { 10 } else { 1 }, Vec::new());

    let mut time_one_call = |language, moment| {
        let write = Write(transfers.len());
        let transfer = Transfer::new(write, "alice", "bob", 1);
        transfers.push(transfer.clone());
        let (paying, mut call) = (callers.clone().pay(language, transfer), None);
        let kill = wallets.kill_at(moment, &database, || {
            call = Some(database.runtime.spawn(async { (paying.await, Instant::now()) }));
        });
        let (balance, ended_at) = database.runtime.block_on(call.unwrap()).unwrap();

        assert_eq!((kill.write, balance), (write, OPENING_BALANCE - transfers.len() as i64));
        database.assert_has_exactly(&transfers);
        wallets.fleet.instances[kill.instance].restart("KILL");
        ended_at - kill.at
    };
    let mut slowest = Duration::ZERO;
    for language in Language::ALL {
        for moment in Moment::ALL {
            let mut times: Vec<_> = (0..rounds).map(|_| time_one_call(language, moment)).collect();
            times.sort();
            let (median, most) = (times[rounds / 2], times[rounds - 1]);
            println!(
                "{store_name}, {language:?}, killed {moment:?}: paid {median:.0?} later \
                 (the median of {rounds}), and at most {most:.0?}"
            );
            slowest = slowest.max(most);
        }
    }
    assert!(!is_full_size() || slowest <= TARGET, "a call took {slowest:?}");
}

#[test]
#[ignore = "needs Node.js, PostgreSQL, redis-server and the examples"]
fn the_call_is_paid_once_with_the_store_on_redis() {
    let redis = Redis::start("");
    the_other_instance_ends_the_call(&Postgres::start(), "Redis", &redis.url());
}

#[test]
#[ignore = "needs Node.js, PostgreSQL and the examples"]
fn the_call_is_paid_once_with_the_store_on_postgres() {
    let postgres = Postgres::start();
    the_other_instance_ends_the_call(&postgres, "PostgreSQL", &postgres.url());
}
