//! What is kept of a response, for how long, and what a failing store changes.

use std::time::Duration;

use ash_conformance::harness::{Call, wait_until};
use ash_server::prelude::*;

use super::{Sent, assert_pending, header, keeping, to};
use crate::apps::{App, Fault, Faulty, Framework, ORDER};

on_both_adapters!(
    a_later_copy_gets_the_first_ones_response,
    the_first_response_is_the_same_as_without_the_option,
    any_status_is_kept,
    cookies_and_hop_by_hop_headers_are_left_out,
    empty_and_binary_bodies_are_kept,
    long_encoded_and_streamed_bodies_are_marked_as_left_out,
    headers_that_are_too_long_leave_the_status,
    what_outer_layers_add_is_not_kept,
    an_answer_continues_a_chain_with_the_proof_that_ran,
    an_answer_ends_with_its_lifetime_or_its_record,
    a_store_that_fails_after_the_run_changes_no_response_and_is_tried_again,
    a_failed_spend_keeps_nothing,
);

fn a_later_copy_gets_the_first_ones_response<F: Framework>() {
    let app = App::<F>::with(keeping);
    for sent in Sent::both_ways(&app, to("/app/counted")) {
        app.send(&sent.call).ok();
        let answer = sent.answer(&app);
        assert_eq!((answer.status, answer.proof), (200, sent.call.proof()));
        assert_eq!(answer.body.as_deref(), Some(ORDER.as_bytes()));
        assert!(!app.send(&sent.call).text().contains("129.95"));
    }
    let counters = app.probe.counters();
    assert_eq!(
        (counters["ash_answers_kept_total"], counters["ash_answers_replayed_total"]),
        (2, 4)
    );
    assert_eq!(app.hits(), 2);
}

fn the_first_response_is_the_same_as_without_the_option<F: Framework>() {
    let mirrored =
        |status| to("/app/mirror").header("x-status", status).header("x-set-set-cookie", "a=1");
    let [without, with] = [App::<F>::start(), App::<F>::with(keeping)].map(|app| {
        app.probe.open_gate();
        let calls = [
            to("/app/counted"),
            mirrored("204"),
            mirrored("304"),
            mirrored("500"),
            to("/app/halves"),
        ];
        calls.map(|call| {
            let mut response = app.sign_and_send(call);
            response.headers.retain(|(name, _)| name != "date");
            response.headers.sort();
            (response.status, response.headers, response.body)
        })
    });
    assert_eq!(with, without);
}

fn any_status_is_kept<F: Framework>() {
    let app = App::<F>::with(keeping);
    for status in [303, 401, 429, 452, 500] {
        let call = to("/app/mirror").header("x-status", &status.to_string());
        let sent = Sent::with_context(&app, call.header("x-set-x-ash-error", "ASH_CTX_EXPIRED"));
        assert_eq!(app.send(&sent.call).status, status);
        let answer = sent.answer(&app);
        assert_eq!((answer.status, answer.body.as_deref()), (status, Some(&[][..])));
        if status >= 400 {
            assert_eq!(
                ["x-ash-verified", "x-ash-error"].map(|name| header(&answer, name)),
                [Some("1"), None]
            );
        }
    }
}

fn cookies_and_hop_by_hop_headers_are_left_out<F: Framework>() {
    let app = App::<F>::with(keeping);
    let call = [
        ("set-cookie", "session=secret"),
        ("date", "Tue, 15 Nov 1994 08:12:31 GMT"),
        ("connection", "keep-alive, X-Hop"),
        ("keep-alive", "timeout=5"),
        ("x-hop", "1"),
        ("link", "<a>"),
        ("link", "<b>"),
    ]
    .into_iter()
    .fold(to("/app/mirror"), |call, (name, value)| call.also(&format!("x-set-{name}"), value));
    let sent = Sent::with_context(&app, call);
    assert_eq!(app.send(&sent.call).ok().header("set-cookie"), Some("session=secret"));
    let mut kept = sent.answer(&app).headers;
    kept.sort_by_key(|(name, _)| name.clone());
    let expected = [("cache-control", "private"), ("link", "<a>"), ("link", "<b>")];
    assert_eq!(kept, expected.map(|(name, value)| (name.to_owned(), value.as_bytes().to_vec())));
}

fn empty_and_binary_bodies_are_kept<F: Framework>() {
    let app = App::<F>::with(|builder| keeping(builder).allow_raw_bodies());
    for body in [vec![], Vec::from_iter(0..=u8::MAX), vec![b'\n'; 45 * 1024]] {
        let call = Call::new("PUT /app/counted").header("content-type", "image/png").body(&body);
        let sent = Sent::with_context(&app, call);
        assert_eq!(app.send(&sent.call).ok().body, body);
        assert_eq!(sent.answer(&app).body, Some(body));
    }
    let no_content = Sent::with_context(&app, to("/app/mirror").header("x-status", "204"));
    assert_eq!(app.send(&no_content.call).status, 204);
    assert_eq!(no_content.answer(&app).body, Some(Vec::new()));
}

fn long_encoded_and_streamed_bodies_are_marked_as_left_out<F: Framework>() {
    let app = App::<F>::with(keeping);
    app.probe.open_gate();
    for call in [
        // With its head, this one is just past the limit.
        to("/app/counted").body(format!("\"{}\"", "x".repeat(46 * 1024 - 10))),
        to("/app/counted").body(format!("\"{}\"", "x".repeat(100_000))),
        to("/app/mirror").header("x-set-content-encoding", "gzip"),
        to("/app/halves?unsized"),
    ] {
        let sent = Sent::with_context(&app, call);
        app.send(&sent.call).ok();
        let answer = sent.answer(&app);
        assert_eq!((answer.status, header(&answer, "cache-control")), (200, Some("private")));
        assert_eq!(answer.body, None, "{}", sent.call.target);
    }
    let warnings = app.probe.take_warnings();
    assert!(matches!(&warnings[..], [one] if one.contains("compression outside")), "{warnings:?}");
}

fn headers_that_are_too_long_leave_the_status<F: Framework>() {
    let app = App::<F>::with(keeping);
    let call =
        to("/app/mirror").header("x-status", "409").header("x-set-x-long", &"x".repeat(50_000));
    let sent = Sent::with_context(&app, call);
    assert_eq!(app.send(&sent.call).status, 409);
    let answer = sent.answer(&app);
    assert_eq!((answer.status, &answer.body), (409, &None));
    assert_eq!(answer.headers, [("x-ash-verified".to_owned(), b"1".to_vec())]);
}

fn what_outer_layers_add_is_not_kept<F: Framework>() {
    let app = App::<F>::with(keeping);
    let sent = Sent::with_context(&app, to("/outer/echo"));
    let first = app.send(&sent.call.clone().header("accept-encoding", "gzip")).ok();
    assert_eq!(
        ["content-encoding", "x-outer"].map(|name| first.header(name)),
        [Some("gzip"), Some("1")]
    );
    let answer = sent.answer(&app);
    assert_eq!(["content-encoding", "x-outer"].map(|name| header(&answer, name)), [None, None]);
    assert_eq!(answer.body.as_deref(), Some(ORDER.as_bytes()));
}

fn an_answer_continues_a_chain_with_the_proof_that_ran<F: Framework>() {
    let app = App::<F>::with(keeping);
    let first = Sent::with_context(&app, to("/api/orders"));
    app.send(&first.call).ok();
    let later = Timestamp::from_secs(Timestamp::now().as_secs() + 5).unwrap();
    let signed_again = Sent { call: first.call.clone().signed_at(&first.context, later), ..first };
    let proof = signed_again.answer(&app).proof;
    assert_ne!(proof, signed_again.call.proof());

    let previous = signed_again.context.id().as_str();
    let asked =
        serde_json::json!({ "binding": "POST /api/checkout", "previousContextId": previous });
    let context = app.send(&Call::new("POST /ash/context").json(asked.to_string())).context();
    let checkout = Sent::new(to("/api/checkout"), context.after(proof.chain_hash()));
    app.send(&checkout.call).ok();
    assert_eq!(checkout.answer(&app).status, 200);
}

fn an_answer_ends_with_its_lifetime_or_its_record<F: Framework>() {
    let minutes = |count: u64| Duration::from_secs(60 * count);
    for (context_lifetime, answer_lifetime, readable_for) in
        [(5, None, 120), (1, Some(4), 120), (5, Some(3), 180)]
    {
        let app = App::<F>::with(|builder| {
            let builder = keeping(builder).lifetime(minutes(context_lifetime));
            answer_lifetime
                .into_iter()
                .fold(builder, |builder, count| builder.answer_lifetime(minutes(count)))
        });
        let sent = Sent::with_context(&app, to("/app/counted"));
        app.send(&sent.call).ok();
        app.travel(readable_for - 20);
        assert_eq!(sent.answer(&app).status, 200);
        app.travel(readable_for);
        assert_pending(app.send(&sent.call));
    }
}

fn a_store_that_fails_after_the_run_changes_no_response_and_is_tried_again<F: Framework>() {
    let store = Faulty::new(Fault::None);
    let app = App::<F>::on(store.clone(), keeping);
    for (fault, sent) in [Fault::AnswersFail, Fault::KeepAnswerHangs]
        .into_iter()
        .zip(Sent::both_ways(&app, to("/app/counted")))
    {
        store.set(fault);
        let tries = store.tries_to_keep();
        assert_eq!(app.send(&sent.call).ok().text(), ORDER);
        wait_until("the store is asked", || store.tries_to_keep() > tries);
        assert_pending(app.send(&sent.call));
        store.set(Fault::None);
        assert_eq!(sent.answer(&app).body.as_deref(), Some(ORDER.as_bytes()));
    }
    assert_eq!(app.hits(), 2);
}

/// Had its 500 been kept, it would stand in the place of the answer of the copy that ran.
fn a_failed_spend_keeps_nothing<F: Framework>() {
    let store = Faulty::new(Fault::None);
    let app = App::<F>::on(store.clone(), keeping);
    for sent in Sent::both_ways(&app, to("/app/counted")) {
        store.set(Fault::SpendFails);
        app.send(&sent.call).refused(500, "store");
        store.set(Fault::None);
        app.send(&sent.call).ok();
        assert_eq!(sent.answer(&app).status, 200);
    }
    assert_eq!(store.tries_to_keep(), 2);
}

#[tokio::test(start_paused = true)]
async fn keeping_gives_up_after_some_seconds_and_says_so() {
    use tower::ServiceExt;

    let probe = crate::apps::Probe::new();
    probe.watch_this_thread();
    let store = Faulty::new(Fault::AnswersFail);
    let ash = ash_axum::Ash::builder(store.clone()).keep_answers("POST /*").build().unwrap();
    let app = axum::Router::new()
        .route("/pay", axum::routing::post(async || "paid"))
        .layer((ash.answers_layer(), ash.layer()));
    let request = ash.signed_request(Draft::new("POST", "/pay").unwrap(), Body::Empty).await;

    let started = tokio::time::Instant::now();
    assert_eq!(app.oneshot(request.unwrap()).await.unwrap().status(), 200);
    assert_eq!(started.elapsed(), Duration::ZERO);
    ash.shutdown().await;
    assert_eq!((started.elapsed().as_secs(), store.tries_to_keep()), (9, 14));
    assert_eq!(probe.counters()["ash_answers_dropped_total store_failed"], 1);
    let events = probe.take_events();
    assert!(matches!(&events[..], [one] if one.contains("db7.internal is down")), "{events:?}");
}
