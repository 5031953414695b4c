//! `ash request` beside the real curl: with the same flags, a handler must read the same request.

use std::fs;
use std::process::Command;

use ash_axum::{Ash, MemoryStore};
use axum::Router;
use axum::body::Bytes;
use axum::http::{HeaderMap, Method};
use axum::routing::any;
use tempfile::TempDir;

use crate::{Run, Server, run};

const COOKIE_JAR: &str = "# Netscape HTTP Cookie File\r\n\r\n\
    #HttpOnly_127.0.0.1\tFALSE\t/\tFALSE\t0\tsession\tabc\r\n\
    127.0.0.1\tFALSE\t/api\tFALSE\t4000000000\tcart\t\r\n\
    127.0.0.1\tFALSE\t/ap\tFALSE\t0\tother_path\t1\r\n\
    127.0.0.1\tFALSE\t/\tFALSE\t1\texpired\t1\r\n\
    shop.test\tTRUE\t/\tFALSE\t0\tother_host\t1\r\n";

/// Answers with what it read. Each client makes up a boundary of its own, which is left out.
async fn describe(method: Method, headers: HeaderMap, body: Bytes) -> String {
    let header = |name| headers.get(name).map_or("", |value| value.to_str().unwrap());
    let lines = ["content-type", "authorization", "cookie"].map(header).join("\n");
    let notes: String = headers.get_all("x-note").iter().map(|note| format!("{note:?}")).collect();
    let text = format!("{method}{notes}\n{lines}\n{}", body.escape_ascii());
    match header("content-type").split_once("boundary=") {
        Some((_, boundary)) => text.replace(boundary, "BOUNDARY"),
        None => text,
    }
}

/// The same handler with ASH and without, and a folder of files to send.
struct Comparison {
    protected: Server,
    open: Server,
    folder: TempDir,
}

impl Comparison {
    fn start() -> Self {
        let ash = Ash::builder(MemoryStore::new()).allow_raw_bodies_on("* /api/*").no_rate_limit();
        let ash = ash.build().unwrap();
        let app = Router::new().route("/api/echo", any(describe));
        let folder = tempfile::tempdir().unwrap();
        for (name, content) in [
            ("form.txt", b"b=2&\r\na=1\n".as_slice()),
            ("photo.PNG", b"\x89PNG\r\n\0\xFF"),
            ("data.bin", b"\0\x01\n"),
            ("headers", b"X-Note: 1\r\n\r\nX-Note;\nAuthorization:\nCookie: a=1"),
            ("jar", COOKIE_JAR.as_bytes()),
        ] {
            fs::write(folder.path().join(name), content).unwrap();
        }
        let protected = Server::start(app.clone().layer(ash.layer()).merge(ash.context_route()));
        Self { protected, open: Server::start(app), folder }
    }

    fn ash(&self, flags: &[&str], stdin: &[u8]) -> Run {
        let mut ash = Command::new(env!("CARGO_BIN_EXE_ash"));
        ash.arg("request").args(flags).arg(format!("{}/api/echo", self.protected.url));
        run(ash.current_dir(&self.folder), stdin)
    }

    fn curl(&self, flags: &[&str], stdin: &[u8]) -> Run {
        let mut curl = Command::new("curl");
        curl.args(["--disable", "--noproxy", "*", "-s"]).args(flags);
        run(curl.arg(format!("{}/api/echo", self.open.url)).current_dir(&self.folder), stdin)
    }
}

#[test]
#[ignore = "needs curl"]
fn a_handler_reads_what_curl_would_send() {
    let comparison = Comparison::start();
    let json = "Content-Type: application/json";
    let cases: &[&[&str]] = &[
        &["-sS", "--request", "DELETE"],
        &["--data", "b=2&a=1"],
        &["-d", "b=2", "--data-raw", "@c=3", "--data", "flag", "-d", "a=1"],
        &["-d", "@form.txt"],
        &["-d", "@-", "-X", "PUT"],
        &["-H", json, "-d", r#"{"b": "x=y", "a": 1}"#],
        &["-H", json, "--data-raw", "[1]"],
        &["-H", "Content-Type: image/png", "--data-binary", "@photo.PNG"],
        &["-H", "Content-Type: text/plain", "--data-binary", "@-"],
        &["-u", "kim:pass:wörd"],
        &["-u", "key:", "-H", "Authorization: Bearer wins"],
        &["-H", "X-Note;"],
        &["-H", "X-Note:", "-H", ""],
        &["-H", "X-Note: a;", "-H", "X-Note:  ", "-H", "X-Note: b:"],
        &["-H", "Content-Type:", "-d", "a=1"],
        &["-H", "Authorization:", "-u", "kim:pass"],
        &["-H", "Cookie:", "-b", "a=1"],
        &["-H", "@headers", "-H", "X-Note: 3", "-u", "kim:pass"],
        &["-b", "a=1; b=2"],
        &["-b", "a=1", "-H", "Cookie: wins=1"],
        &["-b", "jar"],
        &["-b", ""],
        &["-F", "name=Kim é", "-F", "empty=", "-F", "items[0]= x=y "],
        &["-F", "photo=@photo.PNG", "-F", "blob=@data.bin", "-F", "text=<data.bin"],
        &["-F", "a=@data.bin;type=text/csv;filename=b c.csv", "-F", "b=@data.bin; filename=x.pdf"],
        &["-F", "a={};type=application/json", "-F", r#"b="x;\"y\"""#],
        &["-F", r#"a"b=@data.bin;filename="c\"d""#],
        &["-F", "piped=@-"],
        &["-F", "a=1", "-H", "Content-Type: multipart/form-data"],
    ];
    for flags in cases {
        let (ours, curls) = (comparison.ash(flags, b"z=9\n"), comparison.curl(flags, b"z=9\n"));
        assert_eq!((ours.code, curls.code), (0, 0), "{flags:?}: {}", ours.err);
        assert_eq!(ours.out, curls.out, "{flags:?}");
    }
}

#[test]
#[ignore = "needs curl"]
fn the_response_is_laid_out_as_curl_does() {
    let comparison = Comparison::start();
    let without_date_and_caching = |text: &str| {
        let is_kept =
            |line: &&str| !line.starts_with("date: ") && !line.starts_with("cache-control: ");
        text.split_inclusive('\n').filter(is_kept).collect::<String>()
    };
    let curls = without_date_and_caching(&comparison.curl(&["-i"], b"").out);
    assert_eq!(without_date_and_caching(&comparison.ash(&["-i", "-o", "-"], b"").out), curls);

    // The file is longer than the response, and none of it may stay.
    assert_eq!(comparison.ash(&["-io", "jar"], b"").out, "");
    let saved = fs::read_to_string(comparison.folder.path().join("jar")).unwrap();
    assert_eq!(without_date_and_caching(&saved), curls);
}

#[test]
fn a_body_without_a_type_is_json_unless_it_has_pairs() {
    let comparison = Comparison::start();
    let (json, form) = ("application/json", "application/x-www-form-urlencoded");
    let cases: &[(&[&str], _, _)] = &[
        (&["--data", r#"["a=b"]"#], json, r#"[\"a=b\"]"#),
        (&["-d", "@-"], json, "[3]"),
        (&["-d", "[1]", "-d", "[2]"], json, "[2]"),
        (&["-d", "a=1", "--body", "[2]"], json, "[2]"),
        (&["--data-binary", "@photo.PNG"], "application/octet-stream", r"\x89PNG\r\n\x00\xff"),
        (&["-d", "a[0]=1"], form, "a[0]=1"),
        (&["-d", "a=1", "-d", "b=2", "--body-type", "form"], form, "b=2"),
        (&["--data", "a=1", "--data", "b=2", "--body-type", "form"], form, "a=1&b=2"),
    ];
    for (flags, content_type, body) in cases {
        let run = comparison.ash(flags, b"[3]\n");
        assert_eq!(run.out, format!("POST\n{content_type}\n\n\n{body}"), "{flags:?}: {}", run.err);
    }
}

#[test]
fn headers_can_come_from_standard_input_up_to_a_limit() {
    let comparison = Comparison::start();
    assert!(comparison.ash(&["-H", "@-"], b"X-Note: 1\n").out.starts_with("GET\"1\"\n"));
    let many: String = (0..40_000).map(|number| format!("x-{number}: 1\n")).collect();
    let run = comparison.ash(&["-H", "@-"], many.as_bytes());
    assert!(run.code == 2 && run.err.contains("more than 1000 headers"), "{}", run.err);
}

#[test]
fn a_mistake_in_the_flags_is_named_and_quotes_no_credential() {
    let comparison = Comparison::start();
    let cases: &[(&[&str], _)] = &[
        (&["-u", "secret"], "USER:PASSWORD"),
        (&["-b", "a=secret\nx: y"], "control character"),
        (&["-H", "a: 1", "-H", "Key; secret"], "header 2 is not"),
        (&["-H", "Key: secret\nx: y"], "header 1 is not"),
        (&["-H", "@missing"], "cannot read missing"),
        (&["-H", "@form.txt"], "line 1 of form.txt"),
        (&["-H", "@-", "-d", "@-"], "standard input"),
        (&["-b", "missing"], "cannot read missing"),
        (&["-b", "form.txt"], "line 1 of form.txt"),
        (&["-F", "secret"], "NAME=VALUE"),
        (&["-F", "a=secret;rest"], "double quotes"),
        (&["-F", "a=secret;type=a b"], "media type"),
        (&["-F", "a=@missing"], "cannot read missing"),
        (&["-F", "a=1", "-d", "b=2"], "cannot be used with"),
        (&["-F", "a=@-", "-F", "b=<-"], "standard input"),
        (&["-d", "@-", "--context", "-"], "standard input"),
        (&["--body", "a=1"], "JSON"),
        (&["-o", "missing/answer"], "cannot write missing/answer"),
    ];
    for (flags, cause) in cases {
        let run = comparison.ash(flags, b"");
        assert_eq!(run.code, 2, "{flags:?}");
        assert!(run.err.contains(cause) && !run.err.contains("secret"), "{flags:?}: {}", run.err);
    }
}

#[test]
fn a_call_without_a_response_leaves_the_output_file_as_it_was() {
    let comparison = Comparison::start();
    for file in ["jar", "new"] {
        assert_eq!(comparison.ash(&["-d", "{", "-o", file], b"").code, 2);
    }
    assert_eq!(fs::read_to_string(comparison.folder.path().join("jar")).unwrap(), COOKIE_JAR);
    assert!(!comparison.folder.path().join("new").exists());
}
