//! A fleet behind a gateway that mistreats one request in four.
//!
//! A call whose request for a context is lost has sent nothing that could run. It fails, and must
//! say that it did not run. Such calls are counted apart from the writes that were sent.

use std::time::Duration;

use crate::is_full_size;
use crate::rig::{Clients, Fault, Fleet, Gateway, Ledger, Record, Store, Traffic};

/// The default would do, but not on a machine that is busy with something else.
const SETTLE_WITHIN: Duration = Duration::from_secs(60);

/// Lets a client of each kind send this many writes, or a few more.
fn send_writes(store: &Store, flags: &[&str], writes_each: usize) -> (Ledger, Gateway) {
    let fleet = Fleet::start(&store.url(), flags);
    let gateway = Gateway::lossy(fleet.apis());
    let clients = Clients::new(SETTLE_WITHIN).one_of_each_kind(gateway.api);
    let traffic = Traffic::back_to_back(&clients);
    traffic.wait_for_each(&clients, writes_each, |record| !record.did_not_run());
    let ledger = Ledger::audit(traffic.finish(), fleet.finish());
    println!("{store} with {}, on a lossy network: {ledger}", flags.join(" "));

    for record in ledger.records.iter().filter(|record| record.did_not_run()) {
        let passages = gateway.passages(record.write);
        let has_lost_its_context =
            matches!(&passages[..], [only] if !only.is_signed() && only.fault.is_some());
        assert!(has_lost_its_context, "failed for no reason: {record:?} {passages:#?}");
    }
    (ledger, gateway)
}

on_each_store!(every_call_is_settled, "needs Node.js, and the store's server");

fn every_call_is_settled(store: &Store) {
    let writes_each = if is_full_size() { 1500 } else { 375 };
    let (ledger, gateway) = send_writes(store, &["--books", "--answers"], writes_each);
    ledger.assert_no_doubt();

    // Every kind of client has overcome every fault, and has been given kept answers.
    for client in 0..4 {
        assert_ne!(ledger.count(|record| record.client == client && record.is_replayed()), 0);
        for fault in Fault::ALL {
            let has_met_it = |record: &Record| {
                let passages = gateway.passages(record.write);
                passages.iter().any(|passage| passage.is_signed() && passage.fault == Some(fault))
            };
            assert_ne!(ledger.count(|record| record.client == client && has_met_it(record)), 0);
        }
    }
}

#[test]
#[ignore = "needs Node.js and redis-server"]
fn without_kept_answers_the_same_network_leaves_doubt() {
    let writes_each = if is_full_size() { 1500 } else { 100 };
    let (ledger, _) = send_writes(&Store::redis(), &["--books"], writes_each);
    for client in 0..4 {
        let doubts = ledger.doubts().filter(|record| record.client == client);
        assert_ne!(doubts.count(), 0, "client {client}");
    }
    // The callers could only guess.
    assert!(ledger.doubts().any(|record| ledger.runs_of(record) == 0));
    assert!(ledger.doubts().any(|record| ledger.runs_of(record) == 1));
}
