//! The answers' budget and the cap on calls left behind, and how callers share them.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use ash_conformance::harness::{Call, wait_until};
use ash_server::prelude::*;
use metrics_util::debugging::DebugValue;

use super::{Sent, assert_pending, hang_up, keeping, to};
use crate::apps::{App, Framework};

on_both_adapters!(
    a_busy_caller_gets_shorter_lives_and_then_none_and_leaves_room_for_others,
    the_budgets_gauge_falls_when_traffic_stops,
    calls_left_behind_are_capped_for_a_caller_and_for_the_instance,
    one_caller_that_hangs_up_on_many_calls_at_once_leaves_room_for_others,
    a_server_that_refuses_new_calls_still_gives_kept_answers,
    callers_are_told_apart_by_key_and_by_address_too,
    the_cap_must_be_at_least_one,
);

fn sent_by<F: Framework>(app: &App<F>, (name, value): (&str, &str), call: Call) -> Sent {
    let context = app.send(&call.context_request().header(name, value)).context();
    Sent::new(call.header(name, value), context)
}

fn user(name: &str) -> (&str, &str) {
    ("x-demo-user", name)
}

/// Reading a gauge sets it to zero.
fn take_gauge<F>(app: &App<F>, name: &str) -> f64 {
    match app.probe.metrics().get(name) {
        Some(DebugValue::Gauge(value)) => value.0,
        _ => 0.0,
    }
}

fn a_busy_caller_gets_shorter_lives_and_then_none_and_leaves_room_for_others<F: Framework>() {
    let (started, seconds) = (SystemTime::now(), Arc::new(AtomicU64::new(0)));
    let passed = Arc::clone(&seconds);
    let clock = move || started + Duration::from_secs(passed.load(SeqCst));
    let app = App::<F>::with(|builder| keeping(builder).answer_budget(400_000).clock(clock));
    // Each answer takes just over a tenth of the budget.
    let run = |name| {
        let call = to("/app/counted").body(format!("\"{}\"", "x".repeat(30_000)));
        let sent = sent_by(&app, user(name), call);
        app.send(&sent.call).ok();
        sent
    };
    let [full, _, _, _, short, _, shortest, dropped, _] = ["kim"; 9].map(run);
    let counters = app.probe.counters();
    let names = ["ash_answers_shortened_total", "ash_answers_dropped_total over_budget"];
    assert_eq!(names.map(|name| counters[name]), [3, 2]);
    let events = app.probe.take_events();
    assert!(matches!(&events[..], [one] if one.contains("`answer_budget`")), "{events:?}");
    assert_pending(app.send(&dropped.call));

    let anothers = run("lee");
    seconds.store(14, SeqCst);
    assert_pending(app.send(&shortest.call));
    [&short, &anothers].iter().for_each(|kept| assert!(kept.answer(&app).body.is_some()));
    seconds.store(119, SeqCst);
    assert_pending(app.send(&short.call));
    assert!(full.answer(&app).body.is_some());
}

fn the_budgets_gauge_falls_when_traffic_stops<F: Framework>() {
    let app = App::<F>::with(|builder| keeping(builder).answer_budget(400_000));
    let wait_for = |range: std::ops::Range<f64>| {
        let used = || take_gauge(&app, "ash_answer_budget_used_ratio");
        wait_until("the gauge shows the budget in use", || range.contains(&used()));
    };
    for ahead in [0, 60] {
        app.travel(ahead);
        app.sign_and_send(to("/app/counted").body(format!("\"{}\"", "x".repeat(30_000)))).ok();
    }
    wait_for(0.2..0.21);
    app.travel(150);
    wait_for(0.1..0.11);
}

/// Leaves one more call behind at the gate, where `waiting` are already.
fn leave_behind<F: Framework>(app: &App<F>, caller: (&str, &str), waiting: usize) -> Sent {
    let sent = sent_by(app, caller, to("/app/gated"));
    hang_up(app, &sent.call, || app.probe.wait_at_gate(waiting + 1));
    wait_until("the call is counted", || take_gauge(app, "ash_calls_left_behind") == 1.0);
    sent
}

fn calls_left_behind_are_capped_for_a_caller_and_for_the_instance<F: Framework>() {
    let app = App::<F>::with(|builder| keeping(builder).max_calls_left_behind(8));
    let mut left: Vec<_> = (0..4).map(|waiting| leave_behind(&app, user("kim"), waiting)).collect();
    let [kims, lees] = ["kim", "lee"].map(|name| sent_by(&app, user(name), to("/app/counted")));
    let refusal = app.send(&kims.call).refused(429, "this caller's calls");
    assert_eq!(refusal.header("retry-after"), Some("1"));
    app.send(&sent_by(&app, user("lee"), to("/app/counted")).call).ok();

    for name in ["a", "b", "c", "d"] {
        left.push(leave_behind(&app, user(name), left.len()));
    }
    app.send(&lees.call).refused(429, "`max_calls_left_behind`");
    app.sign_and_send(Call::new("GET /api/echo")).ok();

    // No call was cancelled, and those that were refused have spent nothing.
    app.probe.open_gate();
    let mut ended = 0.0;
    wait_until("none is left behind", || {
        ended -= take_gauge(&app, "ash_calls_left_behind");
        ended == 8.0
    });
    left.iter().for_each(|sent| assert_eq!(sent.answer(&app).status, 200));
    [kims, lees].iter().for_each(|sent| drop(app.send(&sent.call).ok()));
}

fn one_caller_that_hangs_up_on_many_calls_at_once_leaves_room_for_others<F: Framework>() {
    let app = App::<F>::with(|builder| keeping(builder).max_calls_left_behind(4));
    let connections = [(); 6].map(|()| {
        let mut connection = app.connect();
        let sent = sent_by(&app, user("kim"), to("/app/gated"));
        connection.0.write_all(&sent.call.to_bytes()).unwrap();
        connection
    });
    app.probe.wait_at_gate(6);
    drop(connections);
    let mut left_behind = 0.0;
    wait_until("all are left behind", || {
        left_behind += take_gauge(&app, "ash_calls_left_behind");
        left_behind == 6.0
    });

    let status = |name| app.send(&sent_by(&app, user(name), to("/app/counted")).call).status;
    assert_eq!(["kim", "lee"].map(status), [429, 200]);
    leave_behind(&app, user("a"), 6);
    leave_behind(&app, user("b"), 7);
    assert_eq!(status("lee"), 429);
}

fn a_server_that_refuses_new_calls_still_gives_kept_answers<F: Framework>() {
    for is_stopped in [false, true] {
        let app = App::<F>::with(|builder| keeping(builder).max_calls_left_behind(1));
        let [ended, new] = [(); 2].map(|()| Sent::both_ways(&app, to("/app/counted")));
        ended.iter().for_each(|sent| drop(app.send(&sent.call).ok()));
        if is_stopped {
            app.runtime.block_on(app.ash.shutdown());
        } else {
            leave_behind(&app, user("kim"), 0);
        }
        new.iter().for_each(|sent| drop(app.send(&sent.call).refused(429, "again")));
        ended.iter().for_each(|sent| assert_eq!(sent.answer(&app).status, 200));

        let [_, page] = ended;
        app.send(&page.call.header("x-demo-user", "lee")).refused(429, "again");
    }
}

fn callers_are_told_apart_by_key_and_by_address_too<F: Framework>() {
    let app = App::<F>::with(|builder| {
        let key = |request: &F::Request| ash_conformance::reference::header::<F>(request, "x-key");
        keeping(builder).max_calls_left_behind(3).trust_direct_proxy().rate_limit_key(key)
    });
    let from = |address| ("x-forwarded-for", address);
    let status = |caller| app.send(&sent_by(&app, caller, to("/app/counted")).call).status;
    leave_behind(&app, ("x-key", "one"), 0);
    leave_behind(&app, from("2001:db8::1"), 1);
    assert_eq!([("x-key", "one"), ("x-key", "two")].map(status), [429, 200]);
    assert_eq!([from("2001:db8::2"), from("2001:db8:1::1")].map(status), [429, 200]);
}

fn the_cap_must_be_at_least_one<F: Framework>() {
    let built = Builder::<F>::new(MemoryStore::new()).max_calls_left_behind(0).build();
    assert!(built.unwrap_err().to_string().contains("max_calls_left_behind"));
}
