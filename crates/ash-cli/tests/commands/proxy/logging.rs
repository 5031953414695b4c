//! One line for each call, with no secret.

use serde_json::{Value, json};

use super::{Api, JSON, Proxy};

#[test]
fn each_call_has_one_line_and_no_line_has_a_secret() {
    let api = Api::start();
    let upstream = api.url.replace("://", "://secret:secret@");
    let flags = ["-H", "X-Key: secret", "--sign", "* /api/*", "--settle-within", "0"];
    let flags = [&flags[..], &["--context-url", "/ash/context?key=secret"]].concat();
    let proxy = Proxy::start(&upstream, &flags);
    let call = |line: &str, header, body, logged_as: &str| {
        let reply = proxy.send(line, &[JSON, "cookie: id=secret", header], body);
        let logged = proxy.next_log_line();
        assert!(logged.starts_with(&format!("{logged_as} {} ", reply.status)), "{logged}");
        assert!(!logged.contains("secret"), "{logged}");
        for head in api.arrivals() {
            let proof = head.headers.get("x-ash-proof").map(|proof| proof.to_str().unwrap());
            assert!(proof.is_none_or(|proof| !logged.contains(proof)), "{logged}");
        }
    };
    for header in [
        "x-context-route: 404",
        "x-plain: secret",
        "x-change: query",
        "x-lose: 504",
        "x-lose: connection",
        "x-lose: body",
        "origin: https://secret.test",
    ] {
        call("POST /api/echo?token=secret", header, r#"["secret"]"#, "POST /api/echo");
        call("POST /open/echo;id=secret?token=secret", header, "1", "POST /open/echo");
    }
    call("POST http://secret:secret@localhost/api/echo", "a: 1", "", "POST /api/echo");
    for body in [r#"{"secret":1,"secret":2}"#, "secret", r#"{"secret":100000000000000000001}"#] {
        call("POST /api/echo", "a: 1", body, "POST /api/echo");
    }
    call("POST /api/echo?secret=%secret", "a: 1", "", "POST /api/echo");
    call("POST /api/last", "a: 1", "", "POST /api/last");
}

#[test]
fn with_json_each_line_is_an_object() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &["--json"]);
    proxy.send("POST /api/status/201?a=1", &[], "");
    let mut line: Value = serde_json::from_str(&proxy.next_log_line()).unwrap();
    assert!(line.as_object_mut().unwrap().remove("durationMs").unwrap().is_number());
    let id = api.last_context_id();
    assert_eq!(
        line,
        json!({ "method": "POST", "path": "/api/status/201", "status": 201, "contextId": id })
    );
}
