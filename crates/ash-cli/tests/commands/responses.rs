//! What `ash request` makes of a context route that fails, a refusal and a lost answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use ash_axum::{Ash, MemoryStore};
use axum::Router;
use axum::http::StatusCode;
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use serde_json::{Value, json};

use crate::proxy::Api;
use crate::{Server, ash};

fn pick(json: &Value, keys: &[&str]) -> Value {
    keys.iter().map(|key| json[key].clone()).collect()
}

#[test]
fn a_failed_context_route_is_reported_with_its_response() {
    for status in [401, 404, 503, 302, 200] {
        let answer =
            (StatusCode::from_u16(status).unwrap(), [("www-authenticate", "Bearer")], "sign in");
        let server = Server::start(Router::new().fallback(async move || answer));
        let line = format!("request {}/pay -d [1]", server.url);

        let run = ash(&format!("{line} -i"));
        assert!(run.out.starts_with(&format!("HTTP/1.1 {status} ")), "{}{}", run.out, run.err);
        assert!(
            run.out.contains("www-authenticate: Bearer\r\n")
                && run.out.ends_with("\r\n\r\nsign in")
        );
        assert!(run.err.contains(&format!("the context route /ash/context answered {status}")));
        assert_eq!(run.code, 1);

        let json = ash(&format!("{line} --json")).json();
        assert_eq!(
            pick(&json, &["error", "httpStatus", "body", "mayHaveRun"]),
            json!(["CONTEXT_ROUTE_FAILED", status, "sign in", false])
        );
    }
}

#[test]
fn a_refusal_is_printed_whole_only_on_request() {
    let ash_server = Ash::builder(MemoryStore::new()).no_rate_limit().build().unwrap();
    let app = Router::new().route("/pay", post(async || "paid")).layer(ash_server.layer());
    let server = Server::start(app.merge(ash_server.context_route()));
    let line = format!("request {}/pay -d [1] --scope a --body {{}}", server.url);

    let plain = ash(&line);
    assert_eq!((plain.code, plain.out.as_str()), (1, ""));
    assert!(plain.err.starts_with("error: ASH_SCOPE_MISMATCH: "), "{}", plain.err);
    let whole = ash(&format!("{line} -i")).out;
    assert!(
        whole.starts_with("HTTP/1.1 473 ASH_SCOPE_MISMATCH\r\n") && whole.ends_with('}'),
        "{whole}"
    );
    let headers = ash(&format!("{line} -i --json")).json()["headers"].clone();
    assert!(headers.as_array().unwrap().contains(&json!(["x-ash-error", "ASH_SCOPE_MISMATCH"])));
}

/// A server behind a gateway that gives 504 in place of the handler's first answer.
fn losing_an_answer(answer_bytes: usize) -> (Server, Arc<AtomicU32>) {
    let ash =
        Ash::builder(MemoryStore::new()).keep_answers("POST /pay").no_rate_limit().build().unwrap();
    let (runs, has_lost) = (Arc::new(AtomicU32::new(0)), Arc::new(AtomicBool::new(false)));
    let counter = Arc::clone(&runs);
    let pay = move || {
        counter.fetch_add(1, Ordering::Relaxed);
        std::future::ready((StatusCode::CREATED, "p".repeat(answer_bytes)))
    };
    let gateway = move |response: Response| {
        let passes = has_lost.swap(true, Ordering::Relaxed);
        std::future::ready(if passes {
            response
        } else {
            StatusCode::GATEWAY_TIMEOUT.into_response()
        })
    };
    let app =
        Router::new().route("/pay", post(pay)).layer(ash.layer()).layer(map_response(gateway));
    (Server::start(app.merge(ash.context_route())), runs)
}

#[test]
fn a_lost_answer_is_fetched_again() {
    for (answer_bytes, flags, keys, expected) in [
        (3, "--json", ["status", "body", "replayed"], (0, json!([201, "ppp", true]))),
        (
            3,
            "--json --settle-within 0",
            ["status", "replayed", "mayHaveRun"],
            (1, json!([504, false, true])),
        ),
        (
            100_000,
            "--json",
            ["httpStatus", "handlerStatus", "mayHaveRun"],
            (1, json!([452, 201, true])),
        ),
    ] {
        let (server, runs) = losing_an_answer(answer_bytes);
        let run = ash(&format!("request {}/pay -d [1] {flags}", server.url));
        assert_eq!((run.code, pick(&run.json(), &keys)), expected);
        assert_eq!(runs.load(Ordering::Relaxed), 1);
    }
}

#[test]
fn verbose_shows_each_request_and_no_credential() {
    let (server, _) = losing_an_answer(3);
    let run = ash(&format!("request -v {}/pay -d [1] -u kim:secret -b id=secret", server.url));
    let starts: Vec<_> =
        run.err.lines().filter(|line| line.contains(" POST ") || line.contains(" HTTP/")).collect();
    assert_eq!(starts[..3], ["> POST /ash/context", "> POST /pay", "> POST /pay"]);
    assert_eq!((starts.last(), run.out.as_str()), (Some(&"< HTTP/1.1 201 Created"), "ppp"));
    for name in ["authorization", "cookie", "x-ash-proof"] {
        let mut lines =
            run.err.lines().filter(|line| line.starts_with(&format!("> {name}:"))).peekable();
        assert!(
            lines.peek().is_some() && lines.all(|line| line.ends_with(": [REDACTED]")),
            "{}",
            run.err
        );
    }
    assert!(run.err.contains("> x-ash-context-id: ash_") && !run.err.contains("secret"));
    assert!(ash("-v request").out.starts_with("ash "));
}

#[test]
fn a_refusal_says_which_part_changed() {
    let api = Api::start();
    for part in ["method", "path", "query", "body"] {
        let line = format!("request {}/api/echo?a=1 -d [1] -H x-change:{part}", api.url);
        let (cause, run) = (format!("the {part} changed on the way"), ash(&line));
        assert!(
            run.err.contains(&cause) && run.err.contains(&api.last_context_id()),
            "{}",
            run.err
        );

        let json = ash(&format!("{line} --json")).json();
        assert!(json["message"].as_str().unwrap().contains(&cause), "{json}");
        assert_eq!(json["contextId"], api.last_context_id());
    }
    assert_eq!(api.runs(), 0);
}

#[test]
fn a_compressed_response_is_saved_as_it_came() {
    let (api, folder) = (Api::start(), tempfile::tempdir().unwrap());
    let file = folder.path().join("answer.gz");
    ash(&format!("request {}/api/echo -H accept-encoding:gzip -o {}", api.url, file.display()));
    assert!(std::fs::read(file).unwrap().starts_with(&[0x1f, 0x8b]));

    let unasked = ash(&format!("request {}/api/echo", api.url)).json();
    assert!(unasked["headers"]["accept-encoding"].is_null());
}
