//! Where clients are told to resend, and that no copy gets through there.

use ash_conformance::harness::{Call, Pages};
use ash_server::prelude::*;
use serde_json::{Value, json};

use super::{Sent, assert_told_nothing, keeping, to};
use crate::apps::{App, Fault, Faulty, Framework, echo};

on_both_adapters!(
    nothing_is_said_or_kept_without_the_option,
    only_protected_writes_are_announced,
    a_book_spells_its_answers_as_its_client_does,
    skip_lets_no_signed_copy_through,
    report_only_announces_nothing_and_lets_no_copy_through,
    the_extractor_alone_keeps_nothing_and_warns_once,
    version_1_has_no_answers,
    a_store_without_answers_is_refused_at_start_up,
    an_unknown_context_or_book_brings_the_age_of_the_store,
);

fn announced<F: Framework>(app: &App<F>, line: &str) -> Value {
    app.send(&Call::new(line).context_request()).ok().json()["keepsAnswer"].clone()
}

fn book<F: Framework>(app: &App<F>, path: &str) -> Value {
    app.send(&Pages::request_at(path)).ok().json()["book"].clone()
}

fn nothing_is_said_or_kept_without_the_option<F: Framework>() {
    let app = App::<F>::with(|builder| builder.books("* /app/*"));
    assert_eq!(announced(&app, "POST /app/a"), Value::Null);
    assert_eq!(book(&app, "/app/a").get("answers"), None);
    for sent in Sent::both_ways(&app, to("/app/a")) {
        app.send(&sent.call).ok();
        assert_told_nothing(app.send(&sent.call));
    }
}

fn only_protected_writes_are_announced<F: Framework>() {
    let app = App::<F>::with(|builder| {
        let builder = builder.protect("* /api/*").protect("* /app/:tenant/orders/*");
        builder.books("* /*").keep_answers("* /api/echo").keep_answers("POST /app/kim/*")
    });
    for line in ["POST /api/echo?a=1", "DELETE /api/echo", "POST /app/kim/orders/7"] {
        assert_eq!(announced(&app, line), true, "{line}");
    }
    for method in ["GET", "HEAD", "OPTIONS"] {
        assert_eq!(announced(&app, &format!("{method} /api/echo")), Value::Null, "{method}");
    }
    for line in ["POST /api/echo/a", "POST /app/kim/notes", "PUT /app/kim/orders"] {
        assert_eq!(announced(&app, line), Value::Null, "{line}");
    }
    assert_eq!(
        book(&app, "/api/echo")["answers"],
        json!(["* /api/echo", "POST /app/kim/orders/*"])
    );

    let read = app.sign(Call::new("GET /api/echo"));
    app.send(&read).ok();
    assert_told_nothing(app.send(&read));
}

fn a_book_spells_its_answers_as_its_client_does<F: Framework>() {
    let app = App::<F>::with(|builder| {
        builder.public_prefix("/v1").added_prefix("/api").books("* /*").keep_answers("POST /echo")
    });
    assert_eq!(book(&app, "/v1/echo")["answers"], json!(["POST /v1/echo"]));
    assert_eq!(announced(&app, "POST /v1/echo"), true);
    let signed = app.sign(to("/v1/echo")).target("/api/echo");
    app.send(&signed).ok();
    assert!(app.send(&signed).refused(452, "already used").json()["answer"].is_string());
}

fn skip_lets_no_signed_copy_through<F: Framework>() {
    let app = App::<F>::with(|builder| keeping(builder).skip(|_| true));
    for sent in Sent::both_ways(&app, to("/app/counted")) {
        app.send(&sent.call).ok();
        assert_eq!(sent.answer(&app).status, 200);
    }
    assert_eq!(app.hits(), 2);
    app.send(&to("/app/counted")).ok();
    app.send(&app.sign(Call::new("GET /app/counted")).header("x-ash-proof", "wrong")).ok();
}

fn report_only_announces_nothing_and_lets_no_copy_through<F: Framework>() {
    let store = Faulty::new(Fault::None);
    let app = App::<F>::on(store.clone(), |builder| keeping(builder).dangerously_report_only());
    assert_eq!(announced(&app, "POST /app/counted"), Value::Null);
    assert_eq!(book(&app, "/app/counted").get("answers"), None);

    for sent in Sent::both_ways(&app, to("/app/counted")) {
        // A store that fails cannot tell a copy from the first request.
        store.set(Fault::SpendFails);
        app.send(&sent.call).refused(500, "store");
        store.set(Fault::None);
        app.send(&sent.call).ok();
        assert_eq!(sent.answer(&app).status, 200);
    }
    assert_eq!(app.hits(), 2);
    app.send(&to("/app/counted")).ok();
    app.send(&app.sign(to("/app/counted")).body("{}")).ok();

    // A stopped server sends no spend, so it recognizes a page's copy only by its kept answer.
    let [[_, answered], [_, unknown]] = [(); 2].map(|()| Sent::both_ways(&app, to("/app/counted")));
    app.send(&answered.call).ok();
    app.runtime.block_on(app.ash.shutdown());
    assert_eq!(answered.answer(&app).status, 200);
    app.send(&unknown.call).refused(429, "shutting down");
}

fn the_extractor_alone_keeps_nothing_and_warns_once<F: Framework>() {
    let app = App::<F>::with(keeping);
    let signed = app.sign(to("/alone"));
    app.send(&signed).ok();
    assert_told_nothing(app.send(&signed));
    let warnings = app.probe.take_warnings();
    assert!(matches!(&warnings[..], [one] if one.contains("`Verified` alone")), "{warnings:?}");

    let behind_middleware = Sent::with_context(&app, to("/app/both"));
    let first = app.send(&behind_middleware.call).ok();
    assert_eq!(behind_middleware.answer(&app).body, Some(first.body));
}

fn version_1_has_no_answers<F: Framework>() {
    let app = App::<F>::with(|builder| {
        keeping(builder).allow_weak_v1(V1HeaderNames::default()).on_issue(|_, draft| Ok(draft.v1()))
    });
    assert_eq!(announced(&app, "POST /api/echo"), Value::Null);
    let signed = crate::v1::sign(&app, "v1", echo());
    app.send(&signed).ok();
    assert_told_nothing(app.send(&signed));
}

fn a_store_without_answers_is_refused_at_start_up<F: Framework>() {
    let builder = Builder::<F>::new(Faulty::new(Fault::KeepsNoAnswers)).keep_answers("POST /*");
    assert_eq!(builder.build().err(), Some(ConfigError::StoreWithoutAnswers));
}

fn an_unknown_context_or_book_brings_the_age_of_the_store<F: Framework>() {
    let before_restart = App::<F>::with(keeping);
    let restarted_at = std::time::Instant::now();
    let (restarted, ageless) =
        (App::<F>::with(keeping), App::<F>::on(Faulty::new(Fault::None), keeping));
    for sent in Sent::both_ways(&before_restart, to("/app/a")) {
        let json = restarted.send(&sent.call).refused(450, "unknown").json();
        let [least, most]: [u64; 2] = serde_json::from_value(json["storeAgeMs"].clone()).unwrap();
        assert!(least <= most && most > 0, "{json}");
        assert!(u128::from(least) <= restarted_at.elapsed().as_millis(), "{json}");
        assert_eq!(ageless.send(&sent.call).refused(450, "unknown").json().get("storeAgeMs"), None);
    }
}
