//! The proxy's flags.

use std::fs;
use std::process::Command;

use serde_json::json;

use super::{Api, Decoy, Proxy};
use crate::{ash, run};

#[test]
fn a_mistyped_option_is_named_and_quotes_no_credential() {
    let taken = Decoy::start();
    let upstream = format!("http://{}", taken.address);
    let cases: &[(&[&str], _)] = &[
        (&["--upstream", "secret:secret@localhost:3000"], "lacks http://"),
        (&["--upstream", "ftp://secret@localhost"], "lacks http://"),
        (&["--upstream", "http://secret@localhost:port"], "malformed"),
        (&["--upstream", "http://localhost/secret"], "no path"),
        (&["--upstream", "http://localhost/?key=secret"], "no path or query"),
        (&["--context-url", "context?key=secret"], "--context-url must start with /"),
        (&["--context-url", "http://kim:secret@localhost/context"], "user or password"),
        (&["--listen", "8080"], "such as 127.0.0.1:8080"),
        (&["--listen", ":8080"], "such as 127.0.0.1:8080"),
        (&[], "cannot listen on"),
        (&["--sign", "/api/*"], "METHOD /path"),
        (&["--sign", "POST /api*"], "whole segment"),
        (&["-H", "Authorization secret"], "header 1"),
        (&["-H", "Content-Length: 3"], "cannot set content-length"),
        (&["-H", "Transfer-Encoding: chunked"], "cannot set transfer-encoding"),
        (&["-H", "@missing"], "cannot read missing"),
        (&["--settle-within", "15s"], "--settle-within"),
        (&["--upstrem", "x"], "--upstream"),
    ];
    for (flags, cause) in cases {
        // The address is taken, so a mistake that goes unnoticed cannot leave a proxy running.
        let mut command = Command::new(env!("CARGO_BIN_EXE_ash"));
        command.args(["proxy", "--listen", &taken.address, "--upstream", &upstream]).args(*flags);
        let run = run(&mut command, b"");
        assert_eq!((run.code, run.out.as_str()), (2, ""), "{flags:?}");
        assert!(run.err.contains(cause) && !run.err.contains("secret"), "{flags:?}: {}", run.err);
    }
    assert_eq!(ash("proxy --json").json()["error"], "ASH_VALIDATION_ERROR");
}

#[test]
fn the_proxy_listens_on_localhost_by_name() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &["--listen", "localhost:0"]);
    assert!(proxy.address.starts_with("127.0.0.1:"), "{}", proxy.address);
}

#[test]
fn the_proxy_is_not_its_own_upstream() {
    let address = Decoy::start().address;
    for upstream in [address.clone(), address.replace("127.0.0.1", "localhost")] {
        let run = ash(&format!("proxy --listen {address} --upstream http://{upstream}"));
        assert!(run.code == 2 && run.err.contains("own address"), "{}", run.err);
    }
}

#[test]
fn the_headers_of_the_flags_replace_the_callers_on_every_request() {
    let (api, folder) = (Api::start(), tempfile::tempdir().unwrap());
    let file = folder.path().join("headers");
    fs::write(&file, "X-Tenant: shop\r\n\r\nX-Debug:\r\n").unwrap();
    let upstream = api.url.replace("://", "://kim:p%40ss@");
    let proxy = Proxy::start(&upstream, &["-H", &format!("@{}", file.display()), "-H", "X-Empty;"]);

    let headers = ["x-tenant: other", "x-debug: 1", "authorization: Bearer other"];
    assert_eq!(proxy.send("POST /api/echo", &headers, "").status, 200);
    let arrivals = api.arrivals();
    assert_eq!(arrivals.len(), 2);
    for head in arrivals {
        let values =
            |name| head.headers.get_all(name).iter().map(|v| v.to_str().unwrap()).collect();
        let seen: [Vec<_>; 4] = ["x-tenant", "x-debug", "x-empty", "authorization"].map(values);
        assert_eq!(json!(seen), json!([["shop"], [], [""], ["Basic a2ltOnBAc3M="]]));
    }
}

#[test]
fn contexts_come_from_the_context_url() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &["--context-url", "/open/context"]);
    proxy.send("POST /api/echo", &[], "").problem(502, false, "/open/context answered 200");
    assert!(proxy.send("POST /open/context", &[], "").json()["headers"]["x-ash-proof"].is_null());
}

#[test]
fn completions_know_the_proxy() {
    assert!(ash("completions bash").out.contains("--upstream --listen --sign"));
}
