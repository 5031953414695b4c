//! The commands that need no server.

use serde_json::json;

use crate::{NONCE, ash, ash_with};

const REQUEST: &str = "--context-id ash_vector.1 --method post --path /pay";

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
fn verify_accepts_a_proof_over_the_exact_json() {
    let body = r#"--body {"b":10.0,"a":1}"#;
    let built = ash(&format!("build {REQUEST} {body} --body-type raw --json")).json();
    let [proof, hash, at] =
        ["proof", "bodyHash", "timestamp"].map(|key| built[key].as_str().unwrap());
    for command in ["verify", "inspect verify"] {
        let line = format!("{command} {REQUEST} {body} --proof {proof} --timestamp {at}");
        assert_eq!((ash(&format!("{line} --body-hash {hash}")).code, ash(&line).code), (0, 1));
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
fn upstreams_spellings_are_accepted() {
    for (line, same_as) in [
        ("-v", "version"),
        ("-V", "--version"),
        ("hash body", "hash body -"),
        (r#"hash body {"b": 2, "a": -1 }"#, r#"hash body {"a":-1,"b":2}"#),
        (r#"hash body "a b" --json --json"#, r#"hash body "a\u0020b" --json"#),
        ("hash body --body 1 --body 2", "hash body 2"),
        (
            &format!("build {REQUEST} --timestamp 1 --path /a --timestamp 2 --scope a --scope b"),
            "build --context-id ash_vector.1 --method post --path /a --timestamp 2 --scope a,b",
        ),
    ] {
        let (run, expected) = (ash(line), ash(same_as));
        assert_eq!((run.code, expected.code, run.out), (0, 0, expected.out), "{line}");
    }
}

#[test]
fn a_failed_inspect_build_prints_the_steps_up_to_the_failure() {
    for (flags, steps, cause) in [
        ("--nonce xyz --timestamp 01", 1, "nonce"),
        ("--timestamp 01", 2, "leading zero"),
        ("--path pay --scope a..b", 3, "start with /"),
        ("--body [1,]", 4, "line 1 column 4"),
        ("--scope a..b", 4, "a..b"),
        ("--context-id a/b", 5, "context id"),
    ] {
        let line = format!("inspect build {REQUEST} {flags}");
        let (plain, json) = (ash(&line), ash(&format!("{line} --json")).json());
        assert!(plain.code == 2 && plain.out.contains(&format!("[{steps}/7]")), "{flags}");
        assert!(plain.err.contains(cause) && json["message"].as_str().unwrap().contains(cause));
        let trace = json["trace"].as_array().unwrap();
        let verdicts: Vec<_> = trace.iter().map(|step| step["ok"] == true).collect();
        assert_eq!(verdicts, (1..=steps).map(|step| step < steps).collect::<Vec<_>>(), "{flags}");
        assert!(json["proof"].is_null() && trace.iter().all(|step| step["input"].is_object()));
    }
    let trace = &ash(&format!("inspect build {REQUEST} --query b&a --json")).json()["trace"];
    assert_eq!(trace[2]["input"], json!({ "method": "post", "path": "/pay", "query": "b&a" }));
}

#[test]
fn text_that_only_looks_like_json_is_told_why() {
    for (text, name) in [
        ("{\r\n  // the total\r\n  \"a\": 1\r\n}", "comment"),
        ("```json\n{}\n```\n", "Markdown"),
        ("{\"a\": NaN}", "NaN"),
        ("{\"a\": -Infinity}", "Infinity"),
        ("", "empty"),
        ("\u{FEFF}\r\n", "empty"),
    ] {
        let run = ash_with("canonicalize json -", text.as_bytes());
        assert!(run.code == 2 && run.err.contains(name), "{}", run.err);
    }
}

#[test]
fn null_gaps_sign_as_the_node_sdk_does() {
    let proof = |flags: &str| {
        let line = format!("build {REQUEST} --timestamp 1 --scope a[1].b --json {flags}");
        ash(&line).json()["proof"].as_str().unwrap().to_owned()
    };
    let body = r#"--body {"a":[{"b":1},{"b":2}]}"#;
    let null_filled = proof(&format!("{body} --null-gaps"));
    assert_ne!(null_filled, proof(body));
    let verify =
        format!("verify {REQUEST} --timestamp 1 --max-age 9999999999 --scope a[1].b {body}");
    assert_eq!(ash(&format!("{verify} --proof {null_filled}")).code, 0);
}

#[test]
fn v1_builds_and_verifies_only_by_name() {
    let request = "--context-id ctx-1 --method post --path /pay";
    let strict = format!("{request} --v1 --mode strict --nonce Zx-9_AB");
    let expected = json!({ "proof": "jE_g9W86x46C9yCN-HpHYL5CY2uKVNr6lxiXLjy5DoU", "binding": "POST /pay", "mode": "strict" });
    assert_eq!(ash(&format!("build {strict} --json")).json(), expected);

    let verify = |flags: &str| {
        ash(&format!("verify {flags} --proof jE_g9W86x46C9yCN-HpHYL5CY2uKVNr6lxiXLjy5DoU")).code
    };
    assert_eq!(verify(&strict), 0);
    assert_eq!(
        ["--max-age 5", "--clock-skew 5"].map(|flag| verify(&format!("{strict} {flag}"))),
        [2, 2]
    );
    assert_eq!(verify(&format!("{strict} --body 1")), 1);
    assert_eq!(verify(&format!("{strict} --mode balanced")), 1);
    assert_eq!(verify(&format!("{request} --timestamp 1 --max-age 9999999999")), 1);

    let without_nonce = |command: &str| ash(&format!("{command} {request} --v1 --nonce= --json"));
    let proof = without_nonce("build").json()["proof"].as_str().unwrap().to_owned();
    assert_eq!(without_nonce(&format!("verify --proof {proof}")).code, 0);
    for unfit in ["build --scope a", "build --timestamp 1", "build --mode strict", "inspect build"]
    {
        assert_eq!(without_nonce(unfit).code, 2, "{unfit}");
    }
    assert_eq!(ash(&format!("build {request} --mode strict")).code, 2);
}
