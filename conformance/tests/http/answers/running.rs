//! A handler runs to its end and runs once, whatever becomes of its request.

use std::io::{Read, Write};
use std::time::Duration;

use ash_conformance::harness::{Call, race, wait_until};
use ash_server::prelude::*;
use futures_util::FutureExt;

use super::{Sent, assert_pending, hang_up, header, keeping, to};
use crate::apps::{App, Fault, Faulty, Framework};

on_both_adapters!(
    a_copy_is_pending_while_the_first_still_runs,
    of_racing_copies_one_runs_and_all_can_get_its_answer,
    a_client_that_hangs_up_cancels_nothing,
    an_outer_time_out_cancels_nothing,
    a_time_out_during_the_spend_cancels_nothing,
    a_panic_is_kept_as_a_bare_500,
    a_slow_body_is_not_held_up_and_is_kept_without_its_client,
    a_handler_left_behind_ends_with_its_record,
    a_shutdown_waits_for_the_handler_and_the_store,
    a_stopping_server_serves_new_calls_while_earlier_ones_run,
);

/// With no body, a request is verified as soon as it is polled, and so before any time-out.
fn bare(target: &str) -> Call {
    Call::new(&format!("POST {target}"))
}

fn a_copy_is_pending_while_the_first_still_runs<F: Framework>() {
    for which in 0..2 {
        let app = App::<F>::with(keeping);
        let sent = &Sent::both_ways(&app, to("/app/gated"))[which];
        let mut first = app.connect();
        first.0.write_all(&sent.call.to_bytes()).unwrap();
        app.probe.wait_at_gate(1);
        assert_pending(app.send(&sent.call));
        app.probe.open_gate();
        assert_eq!(sent.answer(&app).body, Some(first.receive().ok().body));
        assert_eq!(app.hits(), 1);
    }
}

fn of_racing_copies_one_runs_and_all_can_get_its_answer<F: Framework>() {
    let app = App::<F>::with(keeping);
    for sent in Sent::both_ways(&app, to("/app/counted")) {
        let mut statuses = race(&[*app], &sent.call, 20);
        statuses.sort();
        assert_eq!((statuses[0], &statuses[1..]), (200, &[452; 19][..]));
        assert_eq!(sent.answer(&app).status, 200);
    }
    assert_eq!(app.hits(), 2);
}

fn a_client_that_hangs_up_cancels_nothing<F: Framework>() {
    let app = App::<F>::with(keeping);
    let sent = Sent::with_context(&app, to("/app/gated"));
    hang_up(&app, &sent.call, || app.probe.wait_at_gate(1));
    app.probe.open_gate();
    assert_eq!(sent.answer(&app).body.as_deref(), Some(&b"done"[..]));
    assert_eq!(app.hits(), 1);
}

fn an_outer_time_out_cancels_nothing<F: Framework>() {
    let app = App::<F>::with(keeping);
    let both = Sent::both_ways(&app, bare("/outer/gated"));
    both.iter().for_each(|sent| assert_eq!(app.send(&sent.call).status, 504));
    app.probe.open_gate();
    both.iter().for_each(|sent| assert_eq!(sent.answer(&app).status, 200));
    let events = app.probe.take_events();
    let in_span = events.iter().filter(|event| event.contains("outer: ash: the handler has ended"));
    assert_eq!((in_span.count(), app.hits()), (2, 2), "{events:?}");

    // Without the option, the time-out cancels the handler as it always has.
    let app = App::<F>::start();
    assert_eq!(app.sign_and_send(bare("/outer/gated")).status, 504);
    app.probe.wait_at_gate(0);
    assert_eq!(app.hits(), 0);
}

/// The store may take a spend that nobody waits for. Its handler must then still run.
fn a_time_out_during_the_spend_cancels_nothing<F: Framework>() {
    let store = Faulty::new(Fault::None);
    let app = App::<F>::on(store.clone(), |builder| {
        keeping(builder).store_timeout(Duration::from_secs(60))
    });
    app.probe.open_gate();
    for (runs, sent) in (1..).zip(Sent::both_ways(&app, bare("/outer/gated"))) {
        store.set(Fault::SpendHangs);
        assert_eq!(app.send(&sent.call).status, 504);
        store.set(Fault::None);
        wait_until("the handler has run", || app.hits() == runs);
        assert_eq!(sent.answer(&app).status, 200);
    }
}

fn a_panic_is_kept_as_a_bare_500<F: Framework>() {
    let app = App::<F>::with(keeping);
    for sent in Sent::both_ways(&app, to("/app/panics")) {
        let mut first = app.connect();
        first.0.write_all(&sent.call.to_bytes()).unwrap();
        assert_eq!(first.0.read(&mut [0]).unwrap_or(0), 0, "the framework closes the connection");
        let answer = sent.answer(&app);
        assert_eq!((answer.status, answer.body.as_deref()), (500, Some(&[][..])));
        assert_eq!((answer.headers.len(), header(&answer, "x-ash-verified")), (1, Some("1")));
    }
    assert_eq!(app.hits(), 2);
}

fn a_slow_body_is_not_held_up_and_is_kept_without_its_client<F: Framework>() {
    let app = App::<F>::with(keeping);
    let sent = Sent::with_context(&app, to("/app/halves"));
    let (mut first, mut arrived) = (app.connect(), Vec::new());
    first.0.write_all(&sent.call.to_bytes()).unwrap();
    while !arrived.ends_with(b"first half,") {
        let mut byte = [0];
        first.0.read_exact(&mut byte).unwrap();
        arrived.extend(byte);
    }
    drop(first);
    assert_pending(app.send(&sent.call));
    app.probe.open_gate();
    assert_eq!(sent.answer(&app).body.as_deref(), Some(&b"first half,second half"[..]));

    // Half of a body must never pass for the whole.
    let broken = Sent::with_context(&app, to("/app/halves?short"));
    let mut first = app.connect();
    first.0.write_all(&broken.call.to_bytes()).unwrap();
    assert!(first.0.read(&mut [0]).is_ok());
    assert_eq!(broken.answer(&app).body, None);
}

fn a_handler_left_behind_ends_with_its_record<F: Framework>() {
    let app = App::<F>::with(keeping);
    let sent = Sent::with_context(&app, to("/app/gated"));
    let mut first = app.connect();
    first.0.write_all(&sent.call.to_bytes()).unwrap();
    app.probe.wait_at_gate(1);
    app.travel(360);
    drop(first);
    app.probe.wait_at_gate(0);
    app.runtime.block_on(app.ash.shutdown());
    assert_eq!((app.hits(), app.probe.counters()["ash_answers_dropped_total too_late"]), (0, 1));
}

fn a_shutdown_waits_for_the_handler_and_the_store<F: Framework>() {
    let store = Faulty::new(Fault::KeepAnswerHangs);
    let app = App::<F>::on(store.clone(), keeping);
    let (left, late) =
        (Sent::with_context(&app, bare("/outer/gated")), app.sign(to("/app/counted")));
    assert_eq!(app.send(&left.call).status, 504);

    // A shutdown that is given up refuses new calls at once.
    assert_eq!(app.ash.shutdown().now_or_never(), None);
    let refusal = app.send(&late).refused(429, "shutting down");
    let headers = ["retry-after", "connection"].map(|name| refusal.header(name));
    assert_eq!((headers, app.ash.calls_in_flight()), ([Some("1"), Some("close")], 1));
    app.send(&app.sign(Call::new("GET /api/echo"))).ok();
    app.probe.open_gate();
    wait_until("the store is asked", || store.tries_to_keep() > 0);
    assert_eq!(app.ash.shutdown().now_or_never(), None);
    store.set(Fault::None);
    app.runtime.block_on(app.ash.shutdown());

    // Another instance has the answer at once, and can run the call that this one refused.
    let other = App::<F>::on(store, keeping);
    assert!(other.send(&left.call).refused(452, "already used").json()["answer"].is_string());
    other.send(&late).ok();
    assert_eq!((app.hits(), other.hits()), (1, 1));
}

fn a_stopping_server_serves_new_calls_while_earlier_ones_run<F: Framework>() {
    let store = Faulty::new(Fault::None);
    let app = App::<F>::on(store.clone(), keeping);
    let slow = Sent::with_context(&app, to("/app/gated"));
    hang_up(&app, &slow.call, || app.probe.wait_at_gate(1));
    let mut shutdown = std::pin::pin!(app.ash.shutdown());
    assert_eq!(shutdown.as_mut().now_or_never(), None);

    let [served, refused] = [(); 2].map(|()| Sent::both_ways(&app, to("/app/counted")));
    served.iter().for_each(|sent| drop(app.send(&sent.call).ok()));
    assert_eq!(shutdown.as_mut().now_or_never(), None);
    app.probe.open_gate();
    app.runtime.block_on(shutdown);

    assert_eq!((app.ash.calls_in_flight(), store.tries_to_keep()), (0, 3));
    refused.iter().for_each(|sent| drop(app.send(&sent.call).refused(429, "shutting down")));
}

/// actix-web's middleware can fail with an error, and can give bodies of any type.
#[actix_web::test]
async fn actix_keeps_an_inner_error_and_warns_of_a_body_that_it_cannot_read() {
    use actix_web::dev::{Service, ServiceResponse};
    use actix_web::middleware::{Compat, Logger};
    use actix_web::{HttpResponse, error, test, web};
    use ash_core::answer::AnswerKey;

    let probe = crate::apps::Probe::new();
    probe.watch_this_thread();
    let ash = ash_actix::Ash::builder(MemoryStore::new()).keep_answers("POST /*").build().unwrap();
    let paid = |path| web::resource(path).to(async || "paid");
    let fails = paid("/error").wrap_fn(|_, _| async {
        let response = HttpResponse::Conflict().body("taken");
        Err::<ServiceResponse, _>(error::InternalError::from_response("no", response).into())
    });
    let app = actix_web::App::new()
        .service(fails.wrap(ash.middleware()))
        .service(paid("/logged").wrap(Logger::default()).wrap(ash.middleware()))
        .service(paid("/compat").wrap(Compat::new(Logger::default())).wrap(ash.middleware()))
        .service(
            paid("/layered")
                .wrap(Logger::default())
                .wrap(ash.middleware())
                .wrap(Logger::default())
                .wrap(ash.answers_middleware()),
        )
        .service(paid("/cors").wrap(actix_cors::Cors::permissive()).wrap(ash.middleware()));
    let app = test::init_service(app).await;

    for (path, status, first_body, kept_body) in [
        ("/error", 409, "taken", Some("taken")),
        ("/logged", 200, "paid", None),
        ("/logged", 200, "paid", None),
        ("/compat", 200, "paid", Some("paid")),
        ("/layered", 200, "paid", Some("paid")),
        ("/cors", 200, "paid", Some("paid")),
    ] {
        let issued = ash.issue(Draft::new("POST", path).unwrap()).await.unwrap();
        let context = ash_conformance::harness::context(&serde_json::to_value(issued).unwrap());
        let signature =
            context.sign(&ash_core::Request::new("POST", path), Timestamp::now()).unwrap();
        let send = async || {
            let request = test::TestRequest::post().uri(path);
            let request = signature.headers().fold(request, test::TestRequest::insert_header);
            let response = app.call(request.to_request()).await;
            let response =
                response.map_or_else(|error| error.error_response(), |ok| ok.into_parts().1);
            (
                response.status().as_u16(),
                actix_web::body::to_bytes(response.into_body()).await.unwrap(),
            )
        };
        assert_eq!(send().await, (status, first_body.into()));
        let refusal: serde_json::Value = serde_json::from_slice(&send().await.1).unwrap();
        let sealed = refusal["answer"].as_str().unwrap().parse().unwrap();
        let answer = AnswerKey::for_signature(&context, &signature).open(&sealed).unwrap();
        assert_eq!((answer.status, answer.body.as_deref()), (status, kept_body.map(str::as_bytes)));
        assert_eq!(header(&answer, "x-ash-verified").is_some(), status >= 400);
    }
    let warnings = probe.take_warnings();
    let [no_layer, unreadable] = &warnings[..] else { panic!("{warnings:?}") };
    assert!(no_layer.contains("`ash.answers_middleware()`") && unreadable.contains("`Logger`"));
}
