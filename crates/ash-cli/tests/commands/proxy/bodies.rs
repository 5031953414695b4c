//! Bodies of every kind, and those that cannot be signed.

use std::io::Write;
use std::net::Shutdown;

use ash_core::limits::MAX_BODY_BYTES;

use super::{Api, JSON, Proxy, Reply, read_until};

const CHUNKED: &str = "transfer-encoding: chunked";
const RAW: &str = "content-type: application/octet-stream";

fn chunked(body: &[u8]) -> Vec<u8> {
    let chunk =
        |chunk: &[u8]| [format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat();
    body.chunks(50_000).chain([&[][..]]).map(chunk).collect::<Vec<_>>().concat()
}

#[test]
fn the_handler_reads_the_callers_bytes() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &[]);
    let every_byte: Vec<u8> = (0..=255).cycle().take(200_000).collect();
    for (content_type, body) in [
        (JSON, r#"{ "b": 10.50, "a": [1.0, "é"] }"#.as_bytes()),
        (JSON, b""),
        ("content-type: application/x-www-form-urlencoded", b"b=2&a=%C3%A9"),
        ("content-type: text/csv; charset=latin1", b"a;b\r\n\xE9;2\r\n"),
        ("content-type: multipart/form-data; boundary=x", b"--x\r\n\r\n1\r\n--x--\r\n"),
        (RAW, &every_byte),
        ("x-no-content-type: 1", b"\0"),
    ] {
        for reply in [
            proxy.send("POST /api/bytes", &[content_type], body),
            proxy.send("POST /api/bytes", &[content_type, CHUNKED], chunked(body)),
        ] {
            assert!(reply.status == 200 && reply.body == body, "{content_type}: {}", reply.head);
        }
    }
    let empty = proxy.send("POST /api/echo", &[], "").json();
    assert_eq!(empty["headers"]["content-length"], "0");
}

/// `curl -d` labels every body as a form, and many handlers read JSON whatever its label.
#[test]
fn json_that_is_labelled_as_a_form_is_never_rewritten() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &[]);
    let form = "content-type: application/x-www-form-urlencoded";
    let send = |body: &str| proxy.send("POST /api/bytes", &[form], body);
    for body in [r#"{"signature":"ab+c="}"#, r#"["/find?q=a+b&page=2"]"#] {
        assert_eq!(String::from_utf8(send(body).body).unwrap(), body);
    }
    send(r#"{"url":"/find?q=a#top"}"#).problem(484, false, "#");
    assert_eq!(send(r#"filter={"q":"a+b"}"#).body, br#"filter={"q":"a%20b"}"#);
}

#[test]
fn a_length_beside_chunked_does_not_reach_the_upstream() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &["--sign", "* /api/*"]);
    for line in ["POST /api/echo", "POST /open/echo", "GET /open/echo"] {
        let seen =
            proxy.send(line, &["content-length: 1", CHUNKED, JSON], chunked(b"[1,2]")).json();
        assert_eq!(seen["body"], "[1,2]", "{line}");
    }
    let reply = proxy.send("POST /open/echo", &["transfer-encoding: gzip, chunked"], chunked(b"1"));
    reply.problem(501, false, "Transfer-Encoding");
}

#[test]
fn a_caller_that_expects_100_continue_gets_it() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &[]);
    let headers = [JSON, "expect: 100-continue", "content-length: 3"];
    let mut connection = proxy.begin("POST /api/bytes", &headers, "");
    read_until(&mut connection, "100 Continue\r\n\r\n");
    connection.write_all(b"[1]").unwrap();
    assert_eq!(Reply::read(connection).body, b"[1]");
}

#[test]
fn a_body_past_the_limit_is_refused_before_it_is_sent() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &[]);
    for length in [MAX_BODY_BYTES + 1, 1 << 60] {
        let length = format!("content-length: {length}");
        let reply = proxy.send("POST /api/bytes", &[RAW, &length, "expect: 100-continue"], "");
        reply.problem(413, false, "limit of 10485760 bytes");
        read_until(&mut proxy.begin("POST /api/bytes", &[RAW, &length], ""), "limit of 10485760");
    }
    assert!(api.arrivals().is_empty());
}

#[test]
fn the_limit_is_exact_and_holds_only_for_signed_requests() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &["--sign", "* /api/*"]);
    let body = vec![7; MAX_BODY_BYTES + 1];
    // These callers send all of the body before they read.
    proxy.send("POST /api/bytes", &[RAW], &body).problem(413, false, "limit");
    proxy.send("POST /api/bytes", &[RAW, CHUNKED], chunked(&body)).problem(413, false, "limit");
    assert!(api.arrivals().is_empty());

    assert!(proxy.send("POST /api/bytes", &[RAW], &body[1..]).body == body[1..]);
    assert!(proxy.send("POST /open/bytes", &[RAW], &body).body == body);
}

#[test]
fn a_body_that_cannot_be_signed_is_named_and_not_sent() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &[]);
    for (body, cause) in [
        ("{", "JSON"),
        ("[100000000000000000001]", "as a string"),
        (r#"{"a":1,"a":2}"#, "repeated key"),
    ] {
        let json = proxy.send("POST /api/bytes", &[JSON], body).problem(484, false, cause);
        assert_eq!(json["error"], "ASH_CANONICALIZATION_ERROR");
    }
    proxy.send("POST /api/bytes", &[RAW, CHUNKED], "zz\r\n").problem(400, false, "badly chunked");
    assert!(api.arrivals().iter().all(|head| head.uri == "/ash/context"));
}

#[test]
fn half_of_a_body_is_never_signed() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &[]);
    let connection = proxy.begin("POST /api/bytes", &[RAW, "content-length: 100"], "half");
    connection.shutdown(Shutdown::Write).unwrap();
    assert!(proxy.next_log_line().contains("mayHaveRun=false"));
    assert!(api.arrivals().is_empty());
}
