//! What each step of the guide says will happen, on both frameworks.

use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;

use ash_conformance::harness::{Api, Call, Pages, Redis, repository, wait_until};

use crate::client::place_orders;
use crate::page::blocks;
use crate::service::{FRAMEWORKS, Service};

fn signed_in(call: Call) -> Call {
    call.header("authorization", "Bearer demo")
}

fn order() -> Call {
    signed_in(Call::new("POST /api/orders").json(r#"{"amount":5}"#))
}

pub fn signed_order(api: Api) -> Call {
    order().signed(&api.send(&signed_in(order().context_request())).context())
}

fn receipt(number: u32) -> String {
    format!(r#"order {number} for kim: {{"amount":5}}"#)
}

#[test]
fn only_a_signed_request_runs_and_only_once() {
    for framework in FRAMEWORKS {
        let service = Service::start(framework, &[]);
        let (api, signed) = (service.api, signed_order(service.api));
        api.send(&order()).refused(483, "missing");
        api.send(&signed.clone().body(r#"{"amount":500}"#)).refused(460, "");
        assert_eq!(api.send(&signed).ok().text(), receipt(1));
        api.send(&signed).refused(452, "");
        assert_eq!(api.send(&signed_order(api)).ok().text(), receipt(2));
    }
}

#[test]
fn the_rust_client_gets_a_lost_answer() {
    for framework in FRAMEWORKS {
        let service = Service::start(framework, &[]);
        let (url, has_lost) = service.losing_one_answer();
        // More calls than the rate limit allows contexts, so they must come from a book.
        assert_eq!(place_orders(&url, 70), Vec::from_iter((1..=70).map(receipt)));
        assert!(has_lost.load(SeqCst));
    }
}

#[test]
#[ignore = "needs Node"]
fn the_javascript_client_gets_a_lost_answer() {
    let module = repository().join("crates/ash-client/web/ash.js");
    for framework in FRAMEWORKS {
        let service = Service::start(framework, &[]);
        let (url, has_lost) = service.losing_one_answer();
        let program = blocks("js").next().unwrap();
        assert!(program.contains("http://127.0.0.1:3000"));
        let program = program
            .replace("http://127.0.0.1:3000", &url)
            .replace(r#""ash-web""#, &format!("{module:?}"));
        let node = Command::new("node").args(["--input-type=module", "-e", &program]).output();
        let node = node.expect("node");
        let errors = String::from_utf8_lossy(&node.stderr);
        assert_eq!(String::from_utf8_lossy(&node.stdout).trim(), receipt(1), "{errors}");
        assert!(has_lost.load(SeqCst));
    }
}

#[test]
#[ignore = "needs Redis"]
fn instances_share_books_and_answers_through_a_store() {
    let redis = Redis::start("");
    let [first, second] = FRAMEWORKS.map(|name| Service::start(name, &[("STORE", &redis.url())]));
    let book = Pages::fetch_with(first.api, &signed_in(Pages::request_at("/api/orders")));
    let signed = book.sign(order(), 0);
    assert_eq!(second.api.send(&signed).ok().text(), receipt(1));
    wait_until("the other instance has the answer", || {
        first.api.send(&signed).refused(452, "").json()["answer"].is_string()
    });
}

#[test]
fn report_only_mode_logs_an_unsigned_request_and_lets_it_through() {
    for framework in FRAMEWORKS {
        let service = Service::start(framework, &[("REPORT_ONLY", "true")]);
        assert_eq!(service.api.send(&signed_order(service.api)).ok().text(), receipt(1));
        assert!(!service.log().contains("ASH refusal"));

        assert_eq!(service.api.send(&order()).ok().text(), receipt(2));
        let log = service.log();
        let is_report =
            |line: &str| line.contains("ASH refusal") && line.contains("enforced=false");
        assert!(log.lines().any(is_report), "{log}");
    }
}
