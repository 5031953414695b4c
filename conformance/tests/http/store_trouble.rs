//! A store that sheds work or fails: the refusals, the rate limit, the metrics and the log.

use std::time::Duration;

use ash_conformance::harness::{Answer, Call, Pages};
use metrics_util::debugging::DebugValue;
use serde_json::json;

use crate::apps::{App, Fault, Faulty, Framework, echo, order};

on_both_adapters!(
    a_shed_spend_is_a_429_and_the_same_request_passes_later,
    a_shed_spend_in_a_chain_says_to_send_the_same_request,
    a_shed_book_is_a_429_and_not_a_context_alone,
    failed_context_requests_do_not_use_up_the_limit,
    a_count_that_timed_out_does_not_use_up_the_limit,
    a_failed_page_pays_for_the_book_that_replaces_it,
    refunds_are_limited_and_expire,
    a_callers_own_mistakes_still_count,
    the_wait_for_the_store_is_measured,
    a_flood_of_equal_refusals_does_not_flood_the_log,
);

const LIMIT: u64 = 3;

fn limited<F: Framework>() -> (App<F>, Faulty) {
    let store = Faulty::new(Fault::None);
    let app = App::on(store.clone(), |builder| {
        let builder = builder.books("* /*").store_timeout(Duration::from_millis(50));
        builder.rate_limit(LIMIT, Duration::from_secs(600))
    });
    (app, store)
}

/// Asks for books until the rate limit refuses one.
fn books_left<F: Framework>(app: &App<F>) -> u64 {
    let statuses = (0..100).map(|_| app.send(&Pages::request()).status);
    let issued = statuses.take_while(|&status| status == 200).count();
    app.send(&Pages::request()).refused(429, "rate limit");
    issued as u64
}

#[track_caller]
fn assert_not_now(answer: Answer) {
    let refusal = answer.refused(429, "overloaded");
    assert_eq!((refusal.header("retry-after"), refusal.json().get("unused")), (Some("1"), None));
}

fn a_shed_spend_is_a_429_and_the_same_request_passes_later<F: Framework>() {
    let (app, store) = limited::<F>();
    for signed in [app.sign(echo()), Pages::fetch(*app).sign(echo(), 0)] {
        store.set(Fault::SpendIsShed);
        assert_not_now(app.send(&signed));
        store.set(Fault::None);
        app.send(&signed).ok();
    }
    assert_eq!(app.probe.counters()["ash_store_shed_total"], 2);
    assert_eq!(books_left(&app), LIMIT - 2);
}

fn a_shed_spend_in_a_chain_says_to_send_the_same_request<F: Framework>() {
    let (app, store) = limited::<F>();
    let first = app.sign(order());
    app.send(&first).ok();
    let previous = first.get("x-ash-context-id");
    let asked = json!({ "binding": "POST /api/checkout", "previousContextId": previous });
    let context = app.send(&echo().context_request().body(asked.to_string())).context();
    let second = echo().target("/api/checkout").signed(&context.after(first.proof().chain_hash()));

    store.set(Fault::SpendIsShed);
    app.send(&second).refused(429, "same signed request");
    store.set(Fault::None);
    app.send(&second).ok();
}

fn a_shed_book_is_a_429_and_not_a_context_alone<F: Framework>() {
    let app = App::<F>::on(Faulty::new(Fault::InsertBookIsShed), |builder| builder.books("* /*"));
    assert_not_now(app.send(&Pages::request()));
}

fn failed_context_requests_do_not_use_up_the_limit<F: Framework>() {
    for (fault, status) in [
        (Fault::CountFails, 500),
        (Fault::InsertFails, 500),
        (Fault::InsertBookFails, 500),
        (Fault::InsertBookIsShed, 429),
    ] {
        let (app, store) = limited::<F>();
        store.set(fault);
        (0..10).for_each(|_| drop(app.send(&Pages::request()).refused(status, "store")));
        store.set(Fault::None);
        assert_eq!(books_left(&app), LIMIT, "{fault:?}");
    }
}

fn a_count_that_timed_out_does_not_use_up_the_limit<F: Framework>() {
    let (app, store) = limited::<F>();
    store.set(Fault::CountIsLate);
    app.send(&Pages::request()).refused(500, "too slow");
    store.set(Fault::None);
    assert_eq!(books_left(&app), LIMIT);
}

/// Clients drop their book after a 500.
fn a_failed_page_pays_for_the_book_that_replaces_it<F: Framework>() {
    for fault in [Fault::SpendFails, Fault::GetBookFails] {
        let (app, store) = limited::<F>();
        store.set(fault);
        for _ in 0..10 {
            app.send(&Pages::fetch(*app).sign(echo(), 0)).refused(500, "store");
        }
        assert_eq!(books_left(&app), LIMIT, "{fault:?}");
    }
}

fn refunds_are_limited_and_expire<F: Framework>() {
    for (seconds_later, expected) in [(0, LIMIT - 1 + LIMIT), (601, LIMIT)] {
        let (app, store) = limited::<F>();
        let pages = Pages::fetch(*app);
        store.set(Fault::SpendFails);
        (0..10).for_each(|page| drop(app.send(&pages.sign(echo(), page)).refused(500, "store")));
        app.travel(seconds_later);
        assert_eq!(books_left(&app), expected);
    }
}

fn a_callers_own_mistakes_still_count<F: Framework>() {
    let (app, _) = limited::<F>();
    app.send(&Call::new("POST /ash/context").json("{}")).refused(485, "");
    app.send(&Pages::fetch(*app).sign(echo(), 0).body("1")).refused(460, "");
    assert_eq!(books_left(&app), LIMIT - 2);
}

fn the_wait_for_the_store_is_measured<F: Framework>() {
    let (app, store) = limited::<F>();
    let signed = app.sign(echo());
    store.set(Fault::SpendHangs);
    app.send(&signed).refused(500, "too slow");
    let waits = &app.probe.metrics()["ash_store_wait_seconds"];
    assert_eq!(*waits, DebugValue::Histogram(vec![0.05.into()]));
}

fn a_flood_of_equal_refusals_does_not_flood_the_log<F: Framework>() {
    let start = std::time::SystemTime::now();
    let (clock, now) = tokio::sync::watch::channel(start);
    let app = App::<F>::with(|builder| builder.clock(move || *now.borrow()));
    (0..50).for_each(|_| drop(app.send(&echo()).refused(483, "missing")));
    assert_eq!(app.probe.take_events().len(), 20);
    assert_eq!(app.probe.counters()["ash_refusals_total ASH_PROOF_MISSING true"], 50);

    app.send(&Call::new("POST /ash/context").json("{}")).refused(485, "");
    let events = app.probe.take_events();
    assert!(matches!(&events[..], [event] if !event.contains("suppressed")), "{events:?}");

    clock.send_replace(start + Duration::from_secs(10));
    app.send(&echo()).refused(483, "missing");
    let events = app.probe.take_events();
    assert!(matches!(&events[..], [event] if event.contains("suppressed=30")), "{events:?}");
}
