//! The `ash` command, run as a user runs it.

#![cfg(test)]

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

const NONCE: &str = "00112233445566778899aabbccddeeff";
const REQUEST: &str = "--context-id ash_vector.1 --method post --path /pay";

struct Run {
    code: i32,
    out: String,
    err: String,
}

impl Run {
    fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("{}{}", self.out, self.err))
    }
}

/// Splits `line` at spaces.
fn ash_with(line: &str, stdin: &[u8]) -> Run {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ash"));
    command.args(line.split(' ')).env("ASH_NONCE", NONCE).env("NO_PROXY", "127.0.0.1");
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(stdin).unwrap();
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Run { code: output.status.code().unwrap(), out: text(output.stdout), err: text(output.stderr) }
}

fn ash(line: &str) -> Run {
    ash_with(line, b"")
}

#[test]
fn build_gives_upstreams_keys() {
    let line = format!(
        r#"build {REQUEST} --nonce {NONCE} --body {{"b":2.0,"a":1}} --timestamp 1700000000 --json"#
    );
    let expected = json!({
        "proof": "4155eb7d41d1d856c155e46bdf327a16eb652edf95720f3515a4dd8119fc5908",
        "bodyHash": "43258cff783fe7036d8a43033f830adfc60ec037382473548ac742b888292777",
        "binding": "POST|/pay|",
        "timestamp": "1700000000",
        "nonce": NONCE,
        "mode": "basic",
    });
    assert_eq!(ash(&line).json(), expected);
}

#[test]
fn what_build_signs_verify_accepts() {
    let chained = format!("--scope b,a --previous-proof {}", "5e".repeat(32));
    for (flags, mode) in
        [("--query ?z=1&a", "basic"), ("--scope a", "scoped"), (&chained, "unified")]
    {
        let built = ash(&format!(r#"build {REQUEST} {flags} --body {{"a":1}} --json"#)).json();
        assert_eq!(
            (built["scopeHash"].is_string(), built["chainHash"].is_string()),
            (mode != "basic", mode == "unified")
        );
        let [proof, hash, at] =
            ["proof", "bodyHash", "timestamp"].map(|key| built[key].as_str().unwrap());
        let verify = |body| {
            ash(&format!(
                "verify {REQUEST} {flags} --proof {proof} --body-hash {hash} --timestamp {at} --json --body {body}"
            ))
        };

        let valid = verify(r#"{"a":1.0}"#);
        assert_eq!(
            (valid.code, valid.json()),
            (0, json!({ "ok": true, "mode": mode, "binding": built["binding"] }))
        );
        let altered = verify(r#"{"a":2}"#);
        assert_eq!(
            (altered.code, &altered.json()["error"]["code"]),
            (1, &json!("ASH_PROOF_INVALID"))
        );
    }
}

#[test]
fn inspect_shows_the_steps_and_no_secret() {
    let flags = format!("{REQUEST} --timestamp 1700000000");
    let proof = ash(&format!("build {flags} --json")).json()["proof"].as_str().unwrap().to_owned();
    let built = ash(&format!("inspect build {flags} --json"));
    assert_eq!(
        (built.json()["trace"].as_array().unwrap().len(), built.json()["proof"].as_str()),
        (7, Some(&*proof))
    );
    assert!(built.json()["totalDurationMs"].is_number() && !built.out.contains(NONCE));

    let wrong = format!("inspect verify {flags} --proof {}", "0".repeat(64));
    assert!(ash(&wrong).out.contains("[2/9] validate_timestamp ......... FAIL"));
    let failed = ash(&format!("{wrong} --max-age 9999999999"));
    assert!(
        failed.code == 1
            && failed.out.contains("[9/9] compare_proof")
            && failed.out.contains("POST|/pay|")
    );
    assert!(!failed.out.contains(&proof) && !failed.out.contains(NONCE));
}

#[test]
fn single_steps_print_the_value_alone() {
    for (line, key, value) in [
        (
            r#"hash body {"b":2.0,"a":1}"#,
            "hash",
            "43258cff783fe7036d8a43033f830adfc60ec037382473548ac742b888292777",
        ),
        (
            "hash scope b a",
            "hash",
            "f04cdced9736a69da6103f08a4daaf8c485dd481217d218a1b4993c8c3968e13",
        ),
        (
            "hash scope a,b",
            "hash",
            "f04cdced9736a69da6103f08a4daaf8c485dd481217d218a1b4993c8c3968e13",
        ),
        (
            "hash proof ab",
            "hash",
            "fb8e20fc2e4c3f248c60c39bd652f3c1347298bb977b8b4d5903b85055620603",
        ),
        (
            "derive --context-id c --binding GET|/|b&a",
            "clientSecret",
            "cbf6cee487f42aa76aa22428648bd28a2debba51058eb12b065021dfccd9a8ea",
        ),
        ("canonicalize json -1.50", "canonical", "-1.5"),
        ("canonicalize query ?b=1&a", "canonical", "a=&b=1"),
        ("canonicalize form --body b=+", "canonical", "b=%2B"),
        ("canonicalize binding get /a/?b", "canonical", "GET|/a|b="),
        ("canonicalize binding --method get --path //", "canonical", "GET|/|"),
    ] {
        assert_eq!(ash(line).out, format!("{value}\n"), "{line}");
        assert_eq!(ash(&format!("{line} --json")).json(), json!({ key: value }));
    }
    assert_eq!(ash("version --json").json()["version"], env!("CARGO_PKG_VERSION"));
    assert!(ash("completions bash").out.contains("--context-id"));
    assert!(!ash("build --help").out.contains(NONCE));
}

#[test]
fn failures_have_a_cause_and_an_exit_code() {
    for (line, code, status, cause) in [
        ("build".to_owned(), 2, 485, "--context-id"),
        (format!("build {REQUEST} --nonce xyz"), 2, 485, "nonce"),
        (format!("build {REQUEST} --timestamp 01"), 2, 482, "leading zero"),
        (format!("build {REQUEST} --scope a..b"), 2, 485, "a..b"),
        (format!("build {REQUEST} --body [1,]"), 2, 484, "line 1 column 4"),
        ("hash body @no-such-file".to_owned(), 2, 485, "no-such-file"),
        ("request shop.example".to_owned(), 2, 485, "http://"),
        ("demo --store nonsense".to_owned(), 2, 485, "redis://"),
    ] {
        let (plain, json) = (ash(&line), ash(&format!("{line} --json")));
        assert!(
            plain.code == code && plain.out.is_empty() && plain.err.contains(cause),
            "{line}: {}",
            plain.err
        );
        assert_eq!((json.code, &json.json()["httpStatus"]), (code, &json!(status)));
        assert!(
            json.json()["message"].as_str().unwrap().contains(cause)
                && json.json()["error"].is_string()
        );
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = "{\r\n  \"é\": \"😀\"\r\n}\r\n";
    let marked = format!("\u{FEFF}{text}");
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let file = tempfile::NamedTempFile::new().unwrap();
    for bytes in [
        text.into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
    ] {
        std::fs::write(&file, &bytes).unwrap();
        assert_eq!(
            ash(&format!("canonicalize json @{}", file.path().display())).out,
            "{\"é\":\"😀\"}\n"
        );
        assert_eq!(ash_with("canonicalize json -", &bytes).out, "{\"é\":\"😀\"}\n");
    }
    assert_eq!(ash_with("canonicalize form -", b"a=1\r\n").out, "a=1\n");
    let legacy = ash_with("canonicalize json -", b"{\n \"caf\xE9\": 1}");
    assert!(
        legacy.err.contains("not UTF-8 at line 2 column 6") && legacy.err.contains("code page"),
        "{}",
        legacy.err
    );
    assert!(ash_with("canonicalize json -", b"\xFF\xFE1\0\0").err.contains("UTF-16"));
}

#[test]
fn the_demo_shows_five_outcomes_for_any_json() {
    let large = format!("[{}1]", "0.5,".repeat(700_000));
    for body in ["{}", "true", "-0", r#"{"1":1,"9":1}"#, r#""\u0001""#, "1e308", &large] {
        let run = ash_with("demo --json --body -", body.as_bytes());
        let statuses: Vec<_> = run.json()["outcomes"]
            .as_array()
            .unwrap()
            .iter()
            .map(|o| o["status"].clone())
            .collect();
        assert_eq!((run.code, statuses), (0, [200, 452, 460, 461, 482].map(Value::from).to_vec()));
    }
    assert!(ash("demo").out.contains("replayed    452"));
    let ambiguous = ash(r#"demo --body {"a":1,"a":2}"#);
    assert!(
        ambiguous.code == 1
            && ambiguous.out.contains("repeated key")
            && ambiguous.out.contains("WRONG")
    );
}

#[test]
#[cfg(feature = "stores")]
fn the_demo_takes_a_store() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(ash(&format!("demo --store sqlite://{}/ash.db", folder.path().display())).code, 0);
    assert!(folder.path().join("ash.db").exists());
}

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

    drop(server);
    assert_eq!(ash(&orders).code, 3);
}
