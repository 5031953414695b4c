//! What a caller is told when an answer is lost, the upstream is down, or ASH refuses.

use std::io::Read;

use super::{Api, JSON, Proxy};

const LOSSES: [&str; 6] = ["500", "502", "504", "408", "connection", "body"];

#[test]
fn a_lost_answer_is_fetched_again_also_from_a_server_that_compresses() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &["--settle-within", "60"]);
    for (how, runs) in LOSSES.iter().zip(1..) {
        let headers = [JSON, "accept-encoding: gzip", &format!("x-lose-once: {how}")];
        let reply = proxy.send("POST /api/bytes", &headers, "[1]");
        assert_eq!(
            (reply.status, reply.body.as_slice(), api.runs()),
            (200, &b"[1]"[..], runs),
            "{how}"
        );
        assert!(proxy.next_log_line().ends_with(" replayed=true"));
    }
}

#[test]
fn a_write_whose_answer_stays_lost_ends_as_452() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &["--settle-within", "0"]);
    for area in ["/api", "/unkept"] {
        for how in LOSSES {
            let runs = api.runs();
            let reply = proxy.send(&format!("POST {area}/echo"), &[&format!("x-lose: {how}")], "");
            let json = reply.problem(452, true, "idempotency key");
            assert_eq!(json["contextId"], api.last_context_id(), "{area} {how}");
            assert_eq!((api.runs() - runs, reply.header("retry-after")), (1, None));
            assert_eq!(reply.header("x-request-id").is_some(), how.parse::<u16>().is_ok());
        }
    }
}

#[test]
fn a_kept_answer_without_its_body_gives_the_handlers_status() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &["--settle-within", "60"]);
    let reply = proxy.send("POST /api/bytes", &["x-lose-once: 504"], vec![0; 100_000]);
    assert_eq!(reply.problem(452, true, "answered 200")["handlerStatus"], 200);
    assert_eq!(api.runs(), 1);
}

#[test]
fn a_read_whose_answer_is_lost_may_be_retried() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &[]);
    let reply = proxy.send("GET /api/echo", &["x-lose: 504"], "");
    assert_eq!((reply.status, reply.body.as_slice()), (504, &b"the gateway's"[..]));
    proxy.send("GET /api/echo", &["x-lose: connection"], "").problem(502, true, "");
}

#[test]
fn an_unsigned_write_whose_connection_breaks_ends_as_452() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &["--sign", "* /api/*"]);
    proxy.send("POST /open/echo", &["x-lose: connection"], "").problem(452, true, "may have run");
    assert_eq!(proxy.send("POST /open/status/503", &[], "").status, 503);
    assert_eq!(api.runs(), 2);
}

#[test]
fn a_call_that_reaches_nobody_ends_as_502() {
    // A socket that is bound and does not listen refuses connections, and keeps its port.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let upstream = format!("http://{}", socket.local_addr().unwrap());
    let proxy = Proxy::start(&upstream, &["--sign", "* /api/*"]);
    for line in ["POST /api/echo", "GET /api/echo", "POST /open/echo", "POST /ash/context"] {
        proxy.send(line, &[], "").problem(502, false, "refused");
    }
}

#[test]
fn a_failure_of_the_context_route_does_not_pass_for_the_handlers_answer() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &[]);
    let send = |status| proxy.send("POST /api/echo", &[&format!("x-context-route: {status}")], "");
    for status in [200, 307, 404, 503] {
        let reply = send(status);
        let json = reply.problem(502, false, &format!("/ash/context answered {status}"));
        assert!(json["error"] == "CONTEXT_ROUTE_FAILED" && reply.header("location").is_none());
    }
    for status in [401, 403, 429] {
        let reply = send(status);
        assert_eq!((reply.status, reply.body.as_slice()), (status, &b"the gateway's"[..]));
    }
    assert_eq!(api.runs(), 0);
}

#[test]
fn a_refusal_keeps_its_status_and_names_its_context() {
    let api = Api::start();
    let reply =
        Proxy::start(&api.url, &[]).send("POST /unkept/bytes", &["content-type: image/png"], "x");
    let json = reply.problem(415, false, "");
    assert_eq!(json["contextId"], api.last_context_id());
    assert_eq!(json["error"], reply.header("x-ash-error").unwrap());
}

#[test]
fn a_refusal_says_which_part_changed() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &[]);
    assert_eq!(proxy.send("POST /api/echo", &[], "").status, 200);
    // The first route takes pages, and the second only contexts.
    for area in ["/api", "/unkept"] {
        for (method, part) in [
            ("POST", "method"),
            ("POST", "path"),
            ("POST", "query"),
            ("POST", "body"),
            ("GET", "query"),
        ] {
            let headers = [JSON, "accept-encoding: gzip", &format!("x-change: {part}")];
            let body = if method == "GET" { "" } else { "[1]" };
            let reply = proxy.send(&format!("{method} {area}/echo?a=1"), &headers, body);
            let message = reply.json()["message"].as_str().unwrap().to_owned();
            assert!(matches!(reply.status, 460 | 461), "{area} {part}: {message}");
            assert!(message.contains(&format!("the {part} changed")), "{area} {part}: {message}");
            assert!(!message.contains("secret"));
        }
    }
    assert_eq!(api.runs(), 1);
}

#[test]
fn a_caller_that_hangs_up_is_logged_with_its_context() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &[]);
    let connection = proxy.begin("POST /api/wait", &[], "");
    api.wait_for_runs(1);
    drop(connection);

    let (line, id) = (proxy.next_log_line(), api.last_context_id());
    let end = format!(r#" contextId="{id}" mayHaveRun=true message="the caller hung up""#);
    assert!(line.starts_with("POST /api/wait - ") && line.ends_with(&end), "{line}");
    assert_eq!((proxy.send("POST /api/echo", &[], "").status, api.runs()), (200, 2));
}

#[test]
fn a_caller_that_hangs_up_on_a_stream_closes_the_upstreams_connection() {
    use std::io::Write;

    let upstream = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", upstream.local_addr().unwrap());
    let proxy = Proxy::start(&url, &["--sign", "POST /*"]);
    let mut caller = proxy.begin("GET /events", &[], "");
    let (mut server, _) = upstream.accept().unwrap();
    server.set_read_timeout(Some(super::PATIENCE)).unwrap();
    super::read_until(&mut server, "\r\n\r\n");
    server.write_all(b"HTTP/1.0 200 Fine\r\n\r\ndata: 0\n\n").unwrap();

    assert!(super::read_until(&mut caller, "data: 0\n\n").starts_with("HTTP/1.1 200 Fine\r\n"));
    drop(caller);
    assert_eq!(server.read(&mut [0]).unwrap(), 0);
}
