//! Proofs over the exact bytes of a JSON body.

use ash_conformance::harness::{Call, Pages, wait_until};
use ash_core::answer::AnswerKey;
use ash_core::{Body, Context, Mode, Request, Scope, Timestamp};

use crate::apps::{App, Framework, echo};

on_both_adapters!(
    contexts_and_pages_take_json_as_it_is_sent,
    only_the_signed_bytes_pass,
    the_mode_still_applies,
    a_route_that_takes_raw_bodies_needs_the_canonical_form,
    a_path_that_may_be_a_raw_routes_needs_the_canonical_form,
    a_route_with_a_scope_needs_the_canonical_form,
    a_large_body_is_treated_the_same,
    the_kept_answer_is_sealed_with_the_signed_hash,
);

const LOOSE: &str = r#"{"to": "kim", "amount": 10.50}"#;

/// A raw body is hashed as it is, so signing one makes the same headers.
fn sign_exactly(call: Call, context: &Context) -> Call {
    call.header("content-type", "text/plain")
        .signed(context)
        .header("content-type", "application/json")
}

fn context_and_page<F: Framework>(app: &App<F>, call: &Call) -> [Context; 2] {
    [app.context(call), Pages::fetch(**app).context(call, 0)]
}

fn with_books<F: Framework>() -> App<F> {
    App::with(|builder| builder.books("* /*"))
}

fn contexts_and_pages_take_json_as_it_is_sent<F: Framework>() {
    let app = with_books::<F>();
    for body in [r#"{"amount":10.0}"#, LOOSE, "\"\\u00e9\"\n"] {
        for context in context_and_page(&app, &echo()) {
            let signed = sign_exactly(echo().body(body), &context);
            assert_eq!(app.send(&signed).ok().text(), body);
            app.send(&signed).refused(452, "already used");
        }
    }
}

fn only_the_signed_bytes_pass<F: Framework>() {
    let app = with_books::<F>();
    for context in context_and_page(&app, &echo()) {
        let signed = sign_exactly(echo().body(LOOSE), &context);
        for spoilt in [
            signed.clone().body(LOOSE.replace("10.50", "10.51")),
            signed.clone().body(LOOSE.replace("10.50", "10.5")),
            signed.clone().form(LOOSE),
            signed.clone().without("x-ash-body-hash"),
        ] {
            app.send(&spoilt).refused(460, "");
        }
        app.send(&signed.clone().header("content-type", "text/plain")).refused(415, "");
        app.send(&signed).ok();
    }
}

fn the_mode_still_applies<F: Framework>() {
    let app = with_books::<F>();
    for context in context_and_page(&app, &echo()) {
        for (body, cause) in [(r#"{"n": 9, "n": 1}"#, "repeated key"), ("{n: 1}", "JSON")] {
            app.send(&sign_exactly(echo().body(body), &context)).refused(484, cause);
        }
    }
}

fn a_route_that_takes_raw_bodies_needs_the_canonical_form<F: Framework>() {
    let app = App::<F>::with(|builder| builder.books("* /*").allow_raw_bodies_on("* /api/echo"));
    for context in context_and_page(&app, &echo()) {
        let raw = echo().body(LOOSE).header("content-type", "text/plain").signed(&context);
        app.refuses(raw, |call| call.json(LOOSE), 460, "canonical form");
    }
    let elsewhere = echo().target("/app/counted").body(LOOSE);
    app.send(&sign_exactly(elsewhere.clone(), &app.context(&elsewhere))).ok();
}

fn a_path_that_may_be_a_raw_routes_needs_the_canonical_form<F: Framework>() {
    let app =
        App::<F>::with(|builder| builder.mode(Mode::Minimal).allow_raw_bodies_on("* /api/echo"));
    let raw = app.sign(echo().body(LOOSE).header("content-type", "text/plain"));
    app.refuses(raw, |call| call.json(LOOSE).target("/app/../api/echo"), 460, "canonical form");
}

fn a_route_with_a_scope_needs_the_canonical_form<F: Framework>() {
    let (app, order) = (App::<F>::start(), echo().target("/api/orders").body(LOOSE));
    let context = app.context(&order).scope(Scope::default());
    app.send(&sign_exactly(order, &context)).refused(460, "canonical form");
}

fn a_large_body_is_treated_the_same<F: Framework>() {
    let (app, body) = (App::<F>::start(), format!("[{}0]", "1.0, ".repeat(20_000)));
    let signed = sign_exactly(echo().body(&body), &app.context(&echo()));
    let refusal = app.send(&signed.clone().body(body + " ")).refused(460, "body");
    assert!(refusal.json()["seen"]["body"].is_string());
    app.send(&signed).ok();
}

fn the_kept_answer_is_sealed_with_the_signed_hash<F: Framework>() {
    let app = App::<F>::with(|builder| builder.books("* /*").keep_answers("* /*"));
    for context in context_and_page(&app, &echo()) {
        let signed = sign_exactly(echo().body(LOOSE), &context);
        app.send(&signed).ok();
        wait_until("the answer is kept", || app.send(&signed).json()["answer"].is_string());
        let sealed = app.send(&signed).json()["answer"].as_str().unwrap().parse().unwrap();

        let open = |body| {
            let request = Request::new("POST", "/api/echo").body(body);
            let signature = context.sign(&request, Timestamp::now()).unwrap();
            AnswerKey::for_signature(&context, &signature).open(&sealed)
        };
        assert_eq!(open(Body::Raw(LOOSE.as_bytes())).unwrap().body.unwrap(), LOOSE.as_bytes());
        assert!(open(Body::Json(LOOSE.as_bytes())).is_err());
    }
}
