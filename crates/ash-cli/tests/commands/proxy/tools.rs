//! Real tools as callers. Playwright's turn is in `conformance/web/proxy.test.js`.

use std::fs;
use std::process::Command;

use ash_core::limits::MAX_BODY_BYTES;

use super::{Api, Proxy};
use crate::run;

#[test]
#[ignore = "needs curl"]
fn curl_calls_a_protected_api() {
    let (api, folder) = (Api::start(), tempfile::tempdir().unwrap());
    let proxy = Proxy::start(&api.url, &["--settle-within", "0"]);
    fs::write(folder.path().join("upload"), "line\r\n".repeat(400_000)).unwrap();
    fs::write(folder.path().join("large"), vec![b' '; MAX_BODY_BYTES + 1]).unwrap();
    let curl = |flags: &str, path| {
        let mut curl = Command::new("curl");
        curl.args(["--disable", "--noproxy", "*", "-sS", "-w", "|%{http_code}"])
            .args(flags.split(' '));
        run(curl.arg(proxy.url(path)).current_dir(&folder), b"piped").out
    };
    for (flags, path, expected, status) in [
        (r#"--json {"b":10.50,"a":1}"#, "/api/bytes", r#"{"b":10.50,"a":1}"#, 200),
        ("-d b=2 --data-urlencode a=é&", "/api/bytes", "b=2&a=%C3%A9%26", 200),
        ("-F file=@upload", "/api/bytes", "line\r\nline\r\n\r\n--", 200),
        ("-T upload", "/api/bytes", "line\r\nline\r\n|", 200),
        ("-T -", "/api/bytes", "piped", 200),
        ("--data-binary @large", "/api/bytes", "limit of", 413),
        ("--compressed", "/api/echo", r#""method":"GET""#, 200),
        ("--http2", "/api/echo", r#""method":"GET""#, 200),
        ("--http1.0", "/api/echo", r#""method":"GET""#, 200),
        ("-I", "/api/status/200", "content-length: 13", 200),
        ("-c jar -H content-type:text/plain -d ann", "/api/sign-in", "", 200),
        ("-b jar", "/api/echo", "session=ann", 200),
        ("-N -m 3", "/api/events", "data: 0\n\n", 200),
    ] {
        let out = curl(flags, path);
        let shown: String = out.chars().take(300).collect();
        assert!(out.contains(expected) && out.ends_with(&format!("|{status}")), "{flags}: {shown}");
    }

    let runs = api.runs();
    assert!(curl("--retry 3 -H x-lose:504 -d a=1", "/api/echo").ends_with("|452"));
    assert_eq!(api.runs() - runs, 1);
}

#[test]
#[ignore = "needs Python's requests, from .ci/python"]
fn python_requests_calls_a_protected_api() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &["--settle-within", "60"]);
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/commands/proxy/with_requests.py");
    let run = run(Command::new("python3").args([script, &proxy.url("")]), b"");
    assert_eq!(run.code, 0, "{}", run.err);
    assert_eq!(run.out.trim(), format!("{} handlers should have run", api.runs()));
}
