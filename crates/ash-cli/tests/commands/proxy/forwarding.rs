//! What reaches the upstream, and what comes back.

use std::io::Read;

use serde_json::json;

use super::{Api, Decoy, JSON, Proxy, read_until};

#[test]
fn every_method_is_signed_and_one_book_serves_them_all() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &[]);
    for method in ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "REPORT"] {
        let seen = proxy.send(&format!("{method} /api/echo?b=2&a=x+y"), &[], "").json();
        assert_eq!(
            (&seen["method"], &seen["target"]),
            (&json!(method), &json!("/api/echo?b=2&a=x%20y"))
        );
    }
    let arrivals = api.arrivals();
    assert_eq!(arrivals.iter().filter(|head| head.uri == "/ash/context").count(), 1);
    assert_eq!((arrivals.len(), api.runs()), (8, 7));
}

#[test]
fn a_handlers_response_is_passed_on_whatever_its_status() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &[]);
    for line in ["GET /api", "POST /api", "POST /unkept", "POST /open"] {
        for status in [200, 201, 204, 304, 400, 401, 404, 408, 429, 500, 502, 503] {
            // Without ASH, nothing tells a handler's failure from a gateway's.
            if line == "POST /open" && (status >= 500 || status == 408) {
                continue;
            }
            let reply = proxy.send(&format!("{line}/status/{status}"), &["x-answer-etag: 1"], "");
            let body = if matches!(status, 204 | 304) { "" } else { "the handler's" };
            assert_eq!((reply.status, reply.body.as_slice()), (status, body.as_bytes()), "{line}");
            assert_eq!(reply.header("etag"), Some("1"));
        }
    }
    let head = proxy.send("HEAD /api/status/200", &[], "");
    assert_eq!((head.status, head.header("content-length"), head.body.len()), (200, Some("13"), 0));
}

#[test]
fn a_redirect_is_not_followed() {
    let (api, decoy) = (Api::start(), Decoy::start());
    let proxy = Proxy::start(&api.url, &["--sign", "* /api/*"]);
    let location = format!("http://{}/", decoy.address);
    for line in ["GET /api", "POST /api", "GET /open"] {
        for status in [301, 302, 303, 307, 308] {
            let header = format!("x-answer-location: {location}");
            let reply = proxy.send(&format!("{line}/status/{status}"), &[&header], "");
            assert_eq!((reply.status, reply.header("location")), (status, Some(&*location)));
        }
    }
    assert!(!decoy.was_called());
    assert_eq!(api.runs(), 15);
}

#[test]
fn no_target_and_no_host_leads_to_another_server() {
    let (api, decoy) = (Api::start(), Decoy::start());
    let other = &decoy.address;
    let as_proxy = format!("http://{other}");
    let env =
        [("HTTP_PROXY", &*as_proxy), ("ALL_PROXY", &as_proxy), ("NO_PROXY", ""), ("no_proxy", "")];
    for flags in [&[][..], &["--sign", "POST /none"]] {
        let proxy = Proxy::start_with_env(&api.url, flags, &env);
        for (target, arrives_as) in [
            (format!("http://{other}/api/echo?a=1"), "/api/echo?a=1".to_owned()),
            (format!("https://kim:secret@{other}/api/echo"), "/api/echo".to_owned()),
            (format!("http://{other}"), "/".to_owned()),
            (format!("//{other}/api/echo"), format!("//{other}/api/echo")),
            (format!("///{other}/"), format!("///{other}/")),
            (format!(r"/\{other}/"), format!("/%5C{other}/")),
            (format!("/@{other}/"), format!("/@{other}/")),
            (format!("/http://{other}/"), format!("/http://{other}/")),
            (format!("/../..//{other}/"), format!("//{other}/")),
            (format!("/?@{other}/"), format!("/?@{other}/")),
        ] {
            proxy.send(&format!("GET {target}"), &[&format!("host: {other}")], "");
            let arrived = api.arrivals().pop().unwrap_or_else(|| panic!("{target}"));
            assert_eq!(arrived.uri.to_string(), arrives_as);
            assert_eq!(format!("http://{}", arrived.headers["host"].to_str().unwrap()), api.url);
            assert!(!arrived.headers.contains_key("authorization"));
        }
        for (line, cause) in [
            (format!("CONNECT {other}"), "no tunnels"),
            (format!("GET {other}"), "must be a path"),
            ("OPTIONS *".to_owned(), "must be a path"),
        ] {
            proxy.send(&line, &[], "").problem(501, false, cause);
        }
        assert!(api.arrivals().is_empty() && !decoy.was_called());
    }
}

#[test]
fn hop_by_hop_headers_stop_at_the_proxy_in_both_directions() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &["--sign", "* /api/*", "-H", "X-Pinned: 1"]);
    let hop_by_hop = [
        "connection: X-Hop , x-pinned",
        "x-hop: 1",
        "keep-alive: timeout=5",
        "proxy-authorization: Basic eDp5",
        "proxy-authenticate: Basic",
        "proxy-connection: keep-alive",
        "te: trailers",
        "trailer: x-sum",
        "upgrade: h2c",
    ];
    let names = hop_by_hop.map(|header| header.split_once(':').unwrap().0);
    for area in ["/api", "/open"] {
        let headers = [&hop_by_hop[..], &["x-end: 1", "x-end: 2"]].concat();
        let seen = proxy.send(&format!("GET {area}/echo"), &headers, "").json();
        assert_eq!(
            (&seen["headers"]["x-end"], &seen["headers"]["x-pinned"]),
            (&json!("1|2"), &json!("1"))
        );
        for arrived in api.arrivals() {
            assert_eq!(names.iter().find(|name| arrived.headers.contains_key(**name)), None);
        }

        let asked = hop_by_hop.map(|header| format!("x-answer-{header}"));
        let reply =
            proxy.send(&format!("GET {area}/status/200"), &asked.each_ref().map(|h| &**h), "");
        assert_eq!((reply.status, reply.header("connection")), (200, Some("close")));
        assert_eq!(names[1..].iter().find(|name| reply.header(name).is_some()), None);
    }
}

#[test]
fn a_websocket_is_refused_by_name() {
    let api = Api::start();
    let reply = Proxy::start(&api.url, &[]).send("GET /api/echo", &["upgrade: WebSocket"], "");
    reply.problem(501, false, "WebSockets");
}

#[test]
fn only_the_routes_of_sign_are_signed() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &["--sign", "POST /api/*", "--sign", "GET /api/orders/:id"]);
    for (line, status) in [
        ("POST /api/echo", 200),
        ("GET /api/orders/7", 200),
        ("GET /api/x/../orders/%37?a=1", 200),
        ("GET /api/echo", 483),
    ] {
        assert_eq!(proxy.send(line, &[], "").status, status, "{line}");
    }
    // Nothing in an unsigned request is respelt or checked.
    let seen = proxy.send("POST /open/echo?a=x+y;z", &[JSON], "{").json();
    assert_eq!((&seen["target"], &seen["body"]), (&json!("/open/echo?a=x+y;z"), &json!("{")));
    assert!(seen["headers"]["x-ash-proof"].is_null());
}

#[test]
fn a_preflight_passes_as_it_is() {
    let api = Api::start();
    let headers = ["origin: http://localhost:5173", "access-control-request-method: POST"];
    Proxy::start(&api.url, &[]).send("OPTIONS /open/echo", &headers, "");
    let [arrived] = &api.arrivals()[..] else { panic!("it asked for a context") };
    assert!(arrived.headers["origin"] == "http://localhost:5173");
    assert!(!arrived.headers.contains_key("x-ash-proof"));
}

#[test]
fn a_caller_that_signs_keeps_its_own_proof_and_fetches_its_own_lost_answer() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &[]);
    let url = proxy.url("/api/bytes");
    let json = crate::ash(&format!("request {url} -d [1] -H x-lose-once:connection --json")).json();
    assert_eq!((&json["body"], &json["replayed"], api.runs()), (&json!("[1]"), &json!(true), 1));

    let arrivals = api.arrivals();
    assert!(arrivals[0].uri == "/ash/context" && !arrivals[0].headers.contains_key("x-ash-proof"));
    assert!(
        arrivals[1..]
            .iter()
            .all(|head| json["proof"] == head.headers["x-ash-proof"].to_str().unwrap())
    );
}

#[test]
fn each_event_is_passed_on_as_it_comes() {
    for line in ["GET /api/events", "POST /api/events", "POST /unkept/events"] {
        let api = Api::start();
        let proxy = Proxy::start(&api.url, &[]);
        let mut connection = proxy.begin(line, &[], "");
        assert!(read_until(&mut connection, "data: 0\n\n").contains("text/event-stream"));
        api.open_gate();
        read_until(&mut connection, "data: 1\n\n");

        // A stream that breaks off must not look complete.
        drop(api);
        let mut rest = Vec::new();
        let _ = connection.read_to_end(&mut rest);
        assert!(!rest.ends_with(b"0\r\n\r\n"), "{line}");
    }
}

#[test]
fn a_compressed_response_stays_compressed() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &[]);
    let reply = proxy.send("GET /api/echo", &["accept-encoding: gzip"], "");
    assert_eq!(reply.header("content-encoding"), Some("gzip"));
    assert!(reply.body.windows(2).any(|start| start == [0x1f, 0x8b]));
    assert!(proxy.send("GET /api/echo", &[], "").json()["headers"]["accept-encoding"].is_null());
}
