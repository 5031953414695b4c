//! The context route, and issuing from a handler.

use std::time::Duration;

use ash_conformance::harness::{Call, context};
use ash_conformance::reference::header;
use ash_server::prelude::*;
use serde_json::json;

use crate::apps::{App, Framework, echo};

on_both_adapters!(
    the_answer_has_the_specified_shape,
    an_endpoint_has_four_spellings,
    a_malformed_request_gets_485,
    a_hook_shapes_or_refuses_the_context,
    the_application_issues_with_metadata,
);

fn ask(json: &str) -> Call {
    Call::new("POST /ash/context").json(json)
}

fn the_answer_has_the_specified_shape<F: Framework>() {
    let app = App::<F>::start();
    let before = UnixMillis::now().0;
    let answer = app
        .send(&ask(r#"{"method":"GET","path":"/a","mode":"minimal","ttlMs":1,"scope":["a"]}"#))
        .ok();
    assert_eq!(answer.header("cache-control"), Some("no-store"));

    let issued = answer.json();
    let mut keys: Vec<_> = issued.as_object().unwrap().keys().collect();
    keys.sort();
    assert_eq!(keys, ["binding", "contextId", "expiresAt", "mode", "nonce"]);
    assert_eq!(issued["mode"], "balanced");
    assert!(
        (before..=UnixMillis::now().0).contains(&(issued["expiresAt"].as_u64().unwrap() - 300_000))
    );
    let context = answer.context();
    assert_eq!(context.id().as_str().strip_prefix("ash_").map(str::len), Some(32));
    assert_eq!(context.nonce().expose().len(), 64);
    assert_ne!(app.context(&echo()).nonce(), context.nonce());
}

fn an_endpoint_has_four_spellings<F: Framework>() {
    let app = App::<F>::start();
    for asked in [
        r#"{"method":"post","path":"/api//echo/","query":"b=2&a=1","previousContextId":null}"#,
        r#"{"method":"POST","path":"/api/echo?b=2&a=1"}"#,
        r#"{"binding":"POST|/api/echo|b=2&a=1"}"#,
        r#"{"binding":"POST /api/echo?b=2&a=1"}"#,
    ] {
        assert_eq!(app.send(&ask(asked)).ok().json()["binding"], "POST|/api/echo|a=1&b=2");
    }
}

fn a_malformed_request_gets_485<F: Framework>() {
    let app = App::<F>::start();
    let long = json!({ "method": "GET", "path": format!("/{}", "a".repeat(8192)) }).to_string();
    for (asked, cause) in [
        ("", "not a JSON object"),
        (r#"["GET","/secret",null,null,null]"#, "not a JSON object"),
        ("\u{FEFF}{}", "byte-order mark"),
        (r#"{"method":"GET"}"#, "does not name"),
        (r#"{"method":["secret"],"path":"/"}"#, "line 1"),
        (r#"{"method":"GET","path":"secret"}"#, "start with /"),
        (r#"{"method":"GET","path":"/?a=1","query":"b=2"}"#, "second query"),
        (r#"{"method":"GET","path":"/","binding":"GET /"}"#, "twice"),
        (r#"{"binding":"secret"}"#, "METHOD"),
        (r#"{"binding":"GET /","previousContextId":"secret!"}"#, "context id"),
        (&long, "8192"),
    ] {
        assert!(!app.send(&ask(asked)).refused(485, cause).text().contains("secret"));
    }
}

fn a_hook_shapes_or_refuses_the_context<F: Framework>() {
    let app = App::<F>::with(|builder| {
        builder.on_issue(|request, draft| {
            let token = header::<F>(request, "authorization");
            let token = token.ok_or_else(|| Refusal::new(ErrorCode::Forbidden, "sign in first"))?;
            let metadata = json!({ "token": token, "path": draft.binding().path() });
            draft.mode(Mode::Strict).lifetime(Duration::from_secs(10)).metadata(&metadata)
        })
    });
    let call = Call::new("GET /app/facts");
    app.send(&call.context_request()).refused(403, "sign in first");

    let issued = app.send(&call.context_request().header("authorization", "kim")).ok();
    assert!(!issued.text().contains("kim"));
    let context = issued.context();
    app.send(&call.clone().signed_at(&context, app.travel(11))).refused(451, "expired");
    let now = app.travel(0);
    let expected = json!({
        "contextId": context.id().as_str(),
        "binding": "GET|/app/facts|",
        "mode": "strict",
        "kind": "basic",
        "timestamp": now.as_secs(),
        "scope": [],
        "previous": null,
        "metadata": { "token": "kim", "path": "/app/facts" },
    });
    assert_eq!(app.send(&call.signed_at(&context, now)).ok().json(), expected);
}

fn the_application_issues_with_metadata<F: Framework>() {
    let app = App::<F>::start();
    let metadata = json!({ "cart": [], "id": u64::MAX, "name": "مرحبا\0😀" });
    let draft = Draft::new("GET", "/app/facts").unwrap();
    assert_eq!(
        draft.clone().metadata(&"x".repeat(70_000)).unwrap_err().code(),
        ErrorCode::Internal
    );

    let issued = app.runtime.block_on(app.ash.issue(draft.metadata(&metadata).unwrap())).unwrap();
    let context = context(&serde_json::to_value(&issued).unwrap());
    assert!(!format!("{issued:?} {:?}", app.ash).contains(context.nonce().expose()));
    assert_eq!(
        app.send(&Call::new("GET /app/facts").signed(&context)).ok().json()["metadata"],
        metadata
    );
}
