//! curl, which has no ASH code, calls through `ash proxy` across the lossy network.

use std::process::Command;
use std::time::Instant;

use ash_conformance::harness::{Api, SigningProxy};
use serde_json::Value;

use crate::is_full_size;
use crate::rig::{Ending, Fault, Fleet, Gateway, Ledger, Record, Store, Write};

const CALLERS: usize = 16;

fn call_with_curl(proxy: Api, write: Write) -> Record {
    let start = Instant::now();
    let mut curl = Command::new("curl");
    curl.args(["--disable", "--noproxy", "*", "-si", "--json", r#"{"amount": 5.0}"#]);
    let output = curl.arg(proxy.url(&write.target())).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{}: {text}", output.status);

    let (head, body) = text.split_once("\r\n\r\n").unwrap();
    let header = |name| head.lines().find_map(|line| line.strip_prefix(name));
    let status = head.split(' ').nth(1).unwrap().parse().unwrap();
    let ending = match header("x-run: ") {
        // The handler always sets a cookie, which is left out of a kept answer.
        Some(run) => Ending::Answered {
            status,
            run: run.to_owned(),
            body: body.to_owned(),
            is_replayed: header("set-cookie: ").is_none(),
        },
        None => {
            let may_have_run = serde_json::from_str::<Value>(body).unwrap()["mayHaveRun"] != false;
            assert_eq!(status, if may_have_run { 452 } else { 502 }, "{text}");
            Ending::Failed { status: Some(status), detail: body.to_owned(), may_have_run }
        }
    };
    Record { write, client: 0, span: start..Instant::now(), ending }
}

fn send_writes(flags: &[&str], writes: usize) -> (Ledger, Gateway) {
    let store = Store::redis();
    let fleet = Fleet::start(&store.url(), flags);
    let gateway = Gateway::lossy(fleet.apis());
    // The default time would do, but not on a machine that is busy with something else.
    let patience = ["--settle-within", "60"];
    let proxy = SigningProxy::start(env!("CARGO_BIN_EXE_reference-server"), gateway.api, &patience);

    let api = proxy.api;
    let start_caller = |first| {
        let own = (first..writes).step_by(CALLERS).map(Write);
        std::thread::spawn(move || own.map(|write| call_with_curl(api, write)).collect::<Vec<_>>())
    };
    let callers: Vec<_> = (0..CALLERS).map(start_caller).collect();
    let records = callers.into_iter().flat_map(|caller| caller.join().unwrap()).collect();
    let ledger = Ledger::audit(records, fleet.finish());
    println!("curl through the proxy with {}, on a lossy network: {ledger}", flags.join(" "));
    (ledger, gateway)
}

#[test]
#[ignore = "needs curl, redis-server and the ash command"]
fn every_call_through_the_proxy_is_settled() {
    let writes = if is_full_size() { 1500 } else { 375 };
    let (ledger, gateway) = send_writes(&["--books", "--answers"], writes);
    ledger.assert_no_doubt();

    for record in ledger.records.iter().filter(|record| record.did_not_run()) {
        let passages = gateway.passages(record.write);
        let has_lost_its_context =
            passages.iter().all(|passage| !passage.is_signed() && passage.fault.is_some());
        assert!(has_lost_its_context, "failed for no reason: {record:?} {passages:#?}");
    }
    assert_ne!(ledger.count(Record::is_replayed), 0);
    for fault in Fault::ALL {
        let has_overcome_it = |record: &Record| {
            let passages = gateway.passages(record.write);
            passages.iter().any(|passage| passage.is_signed() && passage.fault == Some(fault))
        };
        assert_ne!(ledger.count(has_overcome_it), 0, "{fault:?}");
    }
}

#[test]
#[ignore = "needs curl, redis-server and the ash command"]
fn without_kept_answers_the_proxy_reports_its_doubt() {
    let (ledger, _) = send_writes(&["--books"], 100);
    assert!(ledger.doubts().any(|record| ledger.runs_of(record) == 1));
}
