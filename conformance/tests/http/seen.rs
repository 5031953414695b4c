//! What a 460 or 461 says that the server saw.

use ash_conformance::harness::{Call, Pages};
use ash_core::BodyHash;
use serde_json::{Value, json};

use crate::apps::{App, Framework, echo};

on_both_adapters!(
    a_refusal_describes_the_request_as_it_arrived,
    the_gateways_work_is_undone_first,
    a_refusal_of_the_sender_shows_no_change,
    a_malformed_proof_is_refused_before_the_body_is_seen,
    other_refusals_and_the_log_show_nothing,
);

fn digest(canonical: &str) -> String {
    BodyHash::of(canonical).unwrap().to_string()[..4].to_owned()
}

fn seen(method: &str, path: &str, query: &str, body: Option<&str>) -> Value {
    let mut seen = json!({ "method": method, "path": digest(path), "query": digest(query) });
    if let Some(body) = body {
        seen["body"] = digest(body).into();
    }
    seen
}

fn a_refusal_describes_the_request_as_it_arrived<F: Framework>() {
    let app = App::<F>::with(|builder| builder.books("* /*"));
    let call = echo().target("/api/echo?a=1").body("[ 1 ]");
    for (signed, is_page) in
        [(app.sign(call.clone()), false), (Pages::fetch(*app).sign(call, 0), true)]
    {
        // A context names its endpoint, so a change there is refused before the body is read.
        let (status, body) = if is_page { (460, Some("[1]")) } else { (461, None) };
        let put = Call { method: "PUT".into(), ..signed.clone() };
        let to = |target| signed.clone().target(target);
        for (changed, status, expected) in [
            (put, status, seen("PUT", "/api/echo", "a=1", body)),
            (to("/api/echo/x/?a=1"), status, seen("POST", "/api/echo/x", "a=1", body)),
            (to("/api/echo?b&a=1"), status, seen("POST", "/api/echo", "a=1&b=", body)),
            (signed.clone().body("[ 2.0 ]"), 460, seen("POST", "/api/echo", "a=1", Some("[2]"))),
        ] {
            assert_eq!(app.send(&changed).refused(status, "").json()["seen"], expected);
        }
        app.send(&signed).ok();
    }
}

fn the_gateways_work_is_undone_first<F: Framework>() {
    let app = App::<F>::with(|builder| builder.books("* /*").public_prefix("/v1").plus_is_space());
    let call = echo().target("/v1/api/echo?q=a%20b");
    let pages = Pages::fetch_with(*app, &Pages::request_at("/v1/api/echo"));
    for signed in [app.sign(call.clone()), pages.sign(call, 0)] {
        let refusal = app.send(&signed.target("/api/echo?q=a+b").body("1")).refused(460, "body");
        assert_eq!(refusal.json()["seen"], seen("POST", "/v1/api/echo", "q=a%20b", Some("1")));
    }
}

fn a_refusal_of_the_sender_shows_no_change<F: Framework>() {
    let app = App::<F>::with(|builder| builder.books("* /*"));
    let call = echo().target("/api/me");
    for signed in [app.sign(call.clone()), Pages::fetch(*app).sign(call, 0)] {
        let refusal = app.send(&signed.header("x-demo-user", "kim")).refused(461, "user");
        assert_eq!(refusal.json()["seen"], seen("POST", "/api/me", "", None));
    }
}

fn a_malformed_proof_is_refused_before_the_body_is_seen<F: Framework>() {
    let app = App::<F>::with(|builder| builder.books("* /*"));
    for signed in [app.sign(echo()), Pages::fetch(*app).sign(echo(), 0)] {
        for header in ["x-ash-proof", "x-ash-nonce"] {
            let refusal = app.send(&signed.clone().header(header, "0")).refused(460, header);
            assert_eq!(refusal.json()["seen"], seen("POST", "/api/echo", "", None));
        }
    }
}

fn other_refusals_and_the_log_show_nothing<F: Framework>() {
    let app = App::<F>::start();
    let signed = app.sign(echo());
    app.send(&signed.clone().body("1")).refused(460, "body");
    let log = app.probe.take_log();
    let log = log.replace(signed.get("x-ash-context-id").unwrap(), "");
    assert!(log.contains("ASH refusal") && !log.contains(&digest("1")), "{log}");

    assert_eq!(app.send(&signed.clone().body("{")).refused(484, "").json().get("seen"), None);
    app.send(&signed).ok();
    assert_eq!(app.send(&signed).refused(452, "").json().get("seen"), None);
}
