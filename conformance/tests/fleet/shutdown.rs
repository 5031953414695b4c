//! Instances that are told to stop while they have work left.

use std::time::Duration;

use ash_client::{CallOptions, Delivery};
use ash_conformance::harness::{Call, context, wait_until};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use crate::rig::{
    Clients, Fleet, Gateway, Instance, Ledger, Record, Store, Traffic, Write, rust_client,
    start_handler,
};

const SLOW_WRITE: &str = "/api/work?bytes=3&ms=2500";

fn another_instance_gives_the_answer(store: &Store, framework: &str, signal: &str) {
    let [mut leaving, staying] = [framework, "axum"]
        .map(|framework| Instance::start(framework, &store.url(), &["--answers"]));
    let call = Call::new(&format!("POST {SLOW_WRITE}"));
    let issued = leaving.server.api.send(&call.context_request()).ok().json();
    drop(start_handler(leaving.server.api, &call.signed(&context(&issued))));

    let process = &mut leaving.server.process;
    process.signal(signal);
    wait_until("the instance has ended", || process.exit_status().is_some());
    assert!(process.exit_status().unwrap().success());
    assert_eq!(leaving.finish(), [Write(3)]);

    // With no time to settle, the answer must be in the store already.
    let client = rust_client().settle_within(Duration::ZERO);
    let options = CallOptions::new().context(serde_json::from_value(issued).unwrap());
    Runtime::new().unwrap().block_on(async move {
        let request = client.http().post(staying.server.api.url(SLOW_WRITE));
        let response = client.send_with(&options, request).await.unwrap();
        assert_eq!(response.status(), 201);
        assert!(Delivery::of(&response).unwrap().is_replayed());
        assert_eq!(response.json::<Value>().await.unwrap(), json!({ "run": 1, "pad": "xxx" }));
        assert_eq!(staying.finish(), []);
    });
}

#[test]
#[ignore = "needs redis-server"]
fn a_handler_whose_client_hung_up_ends_and_its_answer_is_kept() {
    let store = &Store::redis();
    std::thread::scope(|scope| {
        for framework in ["axum", "actix"] {
            for signal in ["TERM", "INT"] {
                scope.spawn(move || another_instance_gives_the_answer(store, framework, signal));
            }
        }
    });
}

#[test]
#[ignore = "needs Node.js and redis-server"]
fn a_rolling_restart_on_a_lossy_network_leaves_no_doubt() {
    let store = Store::redis();
    let mut fleet = Fleet::start(&store.url(), &["--books", "--answers"]);
    let gateway = Gateway::lossy(fleet.apis());
    let clients = Clients::new(Duration::from_secs(60)).one_of_each_kind(gateway.api);
    let traffic = Traffic::back_to_back(&clients);
    for index in [0, 1, 0, 1] {
        traffic.wait_for_each(&clients, 20, Record::is_answered);
        fleet.instances[index].restart("TERM");
    }
    let ledger = Ledger::audit(traffic.finish(), fleet.finish());
    println!("{store}, with a rolling restart: {ledger}");
    ledger.assert_no_doubt();
}
