//! `ash request`.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::mpsc;

use axum::Router;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::http::request::Parts;
use serde_json::{Value, json};

use crate::{NONCE, ash, ash_with};

#[test]
fn request_calls_a_protected_api() {
    struct Server(std::process::Child);
    impl Drop for Server {
        fn drop(&mut self) {
            self.0.kill().and_then(|()| self.0.wait()).unwrap();
        }
    }
    let mut command = Command::new(env!("CARGO_BIN_EXE_ash"));
    let mut server =
        Server(command.args(["demo", "--serve"]).stdout(Stdio::piped()).spawn().unwrap());
    let line = BufReader::new(server.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let orders = format!("request {}/api/orders", line.strip_prefix("listening on ").unwrap());

    assert_eq!(
        ash(&format!("{orders}?q=a+b -d a=1 --body-type form -H X-Token:1")).out,
        "the handler read 3 bytes"
    );
    let first = ash(&format!("{orders} -X post --json")).json();
    let [id, proof] = ["contextId", "proof"].map(|key| first[key].as_str().unwrap());
    let chained =
        format!("{orders} -d [1] --previous-context-id {id} --previous-proof {proof} --json");
    assert_eq!(ash(&chained).json()["status"], 200);
    let again = ash(&chained);
    assert_eq!((again.code, &again.json()["error"]), (1, &json!("ASH_CHAIN_BROKEN")));
    assert_eq!(ash(&format!("{orders}/none")).code, 1);

    let ambiguous = ash(&format!("{orders} -d [100000000000000000001]"));
    assert!(ambiguous.code == 2 && ambiguous.err.contains("send it as a string"));

    drop(server);
    let unreachable = ash(&format!("{orders} --json"));
    assert_eq!((unreachable.code, &unreachable.json()["mayHaveRun"]), (3, &json!(false)));
}

/// A server that gives a context on any path with `context` in it, and one answer elsewhere.
struct Scripted {
    url: String,
    seen: mpsc::Receiver<Parts>,
    _server: crate::Server,
}

impl Scripted {
    fn start(status: u16, answer: Value) -> Self {
        let (note, seen) = mpsc::channel();
        let app = Router::new().fallback(move |request: Request| async move {
            let (status, body) = match request.uri().path().contains("context") {
                true => (200, json!({ "contextId": "c1", "nonce": NONCE, "expiresAt": 1.5 })),
                false => (status, answer),
            };
            note.send(request.into_parts().0).unwrap();
            let headers = [("content-type", "application/json")];
            (StatusCode::from_u16(status).unwrap(), headers, body.to_string())
        });
        let server = crate::Server::start(app);
        Self { url: server.url.clone(), seen, _server: server }
    }

    fn seen(&self) -> Vec<Parts> {
        self.seen.try_iter().collect()
    }
}

#[test]
fn a_lost_context_is_replaced_only_for_a_get() {
    let server = Scripted::start(450, json!({ "error": "ASH_CTX_NOT_FOUND", "message": "a: b" }));
    let post = ash(&format!("request {}/pay -X POST --json", server.url));
    assert!(post.json()["message"].as_str().unwrap().starts_with("a: b. The call may have run: "));
    assert_eq!((post.code, &post.json()["mayHaveRun"], server.seen().len()), (1, &json!(true), 2));
    assert_eq!((ash(&format!("request {}/me", server.url)).code, server.seen().len()), (1, 4));
}

#[test]
fn it_calls_a_server_like_the_node_sdks_examples() {
    let server = Scripted::start(200, json!({}));
    let signed = r#"--scope a[1].b --null-gaps --body {"a":[{"b":1},{"b":2}]} --json"#;
    let asking = "--upstream-server --context-url /api/context?method={method}&path={path}";
    let run = ash(&format!("request {}/pay {asking} {signed}", server.url));

    let [ask, sent] = &server.seen()[..] else { panic!("{}", run.out) };
    assert_eq!(format!("{} {}", ask.method, ask.uri), "GET /api/context?method=POST&path=%2Fpay");
    assert_eq!(sent.headers["x-ash-nonce"], NONCE);
    let at = sent.headers["x-ash-ts"].to_str().unwrap();
    let built =
        ash(&format!("build --context-id c1 --method POST --path /pay --timestamp {at} {signed}"));
    assert_eq!(run.json()["proof"], built.json()["proof"]);
}

#[test]
fn it_takes_a_context_that_was_fetched_elsewhere() {
    let server = Scripted::start(200, json!({}));
    let line = format!("request {}/pay?q=a+b --context -", server.url);
    let context = json!({ "contextId": "mine", "nonce": NONCE, "binding": "GET|/pay|q=a%2Bb" });
    assert_eq!(ash_with(&line, context.to_string().as_bytes()).code, 0);
    let [sent] = &server.seen()[..] else { panic!() };
    assert!(sent.uri == "/pay?q=a+b" && sent.headers["x-ash-context-id"] == "mine");

    for unfit in [json!(NONCE), json!({ "nonce": NONCE }), json!({ "contextId": "mine" })] {
        let run = ash_with(&line, unfit.to_string().as_bytes());
        assert!(run.code == 2 && run.err.contains("contextId") && !run.err.contains(NONCE));
    }
}

#[test]
fn v1_goes_under_the_headers_that_are_named() {
    let server = Scripted::start(200, json!({}));
    let line = format!(
        "request {}/pay -d [1] --context-id-header X-Id --proof-header X-Proof",
        server.url
    );
    assert_eq!((ash(&line).code, server.seen().len()), (2, 0));

    let run = ash(&format!("{line} --v1 --json")).json();
    let built =
        ash("build --v1 --context-id c1 --method POST --path /pay --body [1] --json").json();
    let sent = server.seen().pop().unwrap().headers;
    assert!(sent["x-id"] == "c1" && !sent.keys().any(|name| name.as_str().starts_with("x-ash-")));
    assert!(run["proof"] == built["proof"] && built["proof"] == sent["x-proof"].to_str().unwrap());
}
