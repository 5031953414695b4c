//! What every backend must pass: the contract, a race between processes, and ASHv1.

use std::process::Command;
use std::sync::Arc;

use ash_conformance::harness::{
    Api, Call, Cluster, Flavor, MariaDb, MySql, Pages, Postgres, Redis, ReferenceServer, Sentinel,
    race, repository,
};
use ash_conformance::store_contract;

use crate::third_party::ThirdPartyStore;
use crate::{block_on, echo, server, sqlite};

fn contract(url: &str) {
    block_on(async {
        let store = ash_store::connect(url).await.unwrap();
        store_contract::run(store.clone()).await;
        store_contract::run_books(store.clone()).await;
        store_contract::run_answers(store).await;
    });
}

/// The two servers also start at the same moment, on a store that has no tables yet.
fn shared_by_two_processes(url: &str) {
    let servers = std::thread::scope(|scope| {
        ["axum", "actix"]
            .map(|framework| scope.spawn(|| server(framework, url)))
            .map(|start| start.join().unwrap())
    });
    let apis = [servers[0].api, servers[1].api];
    let books = apis.map(Pages::fetch);
    for round in 0..6 {
        assert_one_copy_wins(&apis, &apis[round % 2].sign(echo()));
        assert_one_copy_wins(&apis, &books[round % 2].sign(echo(), round as u32));
    }
}

#[track_caller]
pub fn assert_one_copy_wins(apis: &[Api], call: &Call) {
    let mut statuses = race(apis, call, 50);
    statuses.sort_unstable();
    assert_eq!(statuses, [&[200][..], &[452; 49]].concat());
}

pub fn shared(url: &str) {
    shared_by_two_processes(url);
    contract(url);
}

#[test]
fn memory() {
    contract("memory");
}

#[test]
#[should_panic(expected = "keeps_books")]
fn a_store_without_books_fails_the_contract_for_books() {
    block_on(store_contract::run_books(Arc::new(ThirdPartyStore::default())));
}

#[test]
#[should_panic(expected = "keeps_answers")]
fn a_store_without_answers_fails_the_contract_for_answers() {
    block_on(store_contract::run_answers(Arc::new(ThirdPartyStore::default())));
}

#[test]
fn sqlite_in_memory() {
    contract("sqlite::memory:");
}

#[test]
fn sqlite_file() {
    shared(&sqlite().1);
}

#[test]
#[ignore = "needs redis-server"]
fn redis() {
    shared(&Redis::start("").url());
}

#[test]
#[ignore = "needs redis-server"]
fn redis_sentinel() {
    shared(&Sentinel::start().url());
}

#[test]
#[ignore = "needs redis-server"]
fn redis_cluster() {
    shared(&Cluster::start().url());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn postgres() {
    shared(&Postgres::start().url());
}

on_mysql_and_mariadb!(on_mysql);
fn on_mysql(flavor: Flavor) {
    shared(&MySql::start(flavor).url());
}

#[test]
#[ignore = "needs redis-server, PostgreSQL, MariaDB and the PyPI package ash-protocol"]
fn the_python_client_speaks_v1_to_every_store_adapter_and_mode() {
    let (redis, postgres, mariadb, (_folder, sqlite)) =
        (Redis::start(""), Postgres::start(), MariaDb::start(), sqlite());
    let mut modes = ["minimal", "balanced", "strict"].into_iter().cycle();
    for store in ["memory".into(), redis.url(), postgres.url(), mariadb.url(), sqlite] {
        for (framework, mode) in ["axum", "actix"].into_iter().zip(&mut modes) {
            let args = ["--v1", "--framework", framework, "--store", &store, "--mode", mode];
            let server = ReferenceServer::start(env!("CARGO_BIN_EXE_reference-server"), &args, &[]);
            let script = repository().join("conformance/python/v1_client.py");
            assert!(
                Command::new("python3")
                    .arg(script)
                    .arg(server.api.url(""))
                    .status()
                    .unwrap()
                    .success(),
                "{args:?}"
            );
        }
    }
}
