//! Other people's test data, read from the folder that `ASH_TEST_DATA` names.

use std::fs;
use std::path::PathBuf;

use ash_core::{Body, ChainHash, Context, Request, Scope, Verifier, canonical};
use serde_json::Value;
use unicode_normalization::is_nfc;

fn data(name: &str) -> PathBuf {
    let default = || ash_conformance::harness::repository().join("../shared/data");
    std::env::var_os("ASH_TEST_DATA").map_or_else(default, PathBuf::from).join(name)
}

fn files(folder: &str) -> Vec<(String, Vec<u8>)> {
    let read = |entry: fs::DirEntry| {
        (entry.file_name().into_string().unwrap(), fs::read(entry.path()).unwrap())
    };
    fs::read_dir(data(folder)).unwrap().map(|entry| read(entry.unwrap())).collect()
}

#[test]
#[ignore = "needs the outside test data"]
fn upstream_vectors_hold() {
    let summary =
        ash_conformance::upstream::run(&fs::read(data("ash-vectors-1.0.0.json")).unwrap()).unwrap();
    assert_eq!((summary.passed, summary.failures), (134, vec![]));
}

#[test]
#[ignore = "needs the outside test data"]
fn the_node_sdks_requests_verify() {
    let lines = fs::read_to_string(data("node-sdk-requests.jsonl")).unwrap();
    assert_eq!(lines.lines().count(), 19);
    for line in lines.lines() {
        let signed: Value = serde_json::from_str(line).unwrap();
        let text = |key: &str| signed[key].as_str().unwrap();
        let body = Body::Json(text("body").as_bytes());
        let request = Request::new(text("method"), text("path")).query(text("query")).body(body);
        let fields = signed["scope"].as_array().into_iter().flatten().filter_map(Value::as_str);
        let (id, nonce) = (text("contextId").parse().unwrap(), text("nonce").parse().unwrap());
        let mut context = Context::new(id, nonce, request.binding().unwrap())
            .required_scope(Scope::new(fields).unwrap());
        if let Some(proof) = signed["previousProof"].as_str() {
            context = context.after(ChainHash::of(proof).unwrap());
        }
        let headers = [
            ("x-ash-context-id", text("contextId")),
            ("x-ash-ts", text("timestamp")),
            ("x-ash-nonce", text("nonce")),
            ("x-ash-body-hash", text("bodyHash")),
            ("x-ash-proof", text("proof")),
        ];
        let verified =
            Verifier::new().verify(headers, &request, &context, text("timestamp").parse().unwrap());
        assert_eq!(verified.expect(line).binding().as_str(), text("binding"));
    }
}

#[test]
#[ignore = "needs the outside test data"]
fn rfc_8785_holds_but_for_normalization() {
    let inputs = files("rfc8785/input");
    assert_eq!(inputs.len(), 6);
    for (name, input) in inputs {
        let expected = fs::read_to_string(data("rfc8785/output").join(&name)).unwrap();
        let actual = canonical::json(input).unwrap();
        if matches!(name.as_str(), "unicode.json" | "weird.json") {
            assert!(!is_nfc(&expected) && is_nfc(&actual), "{name}");
            assert_eq!(Some(actual), crate::model::canonical(expected.as_bytes()), "{name}");
        } else {
            assert_eq!(actual, expected, "{name}");
        }
    }
}

#[test]
#[ignore = "needs the outside test data"]
fn json_test_suite_is_accepted_and_refused() {
    let cases = files("json-parsing");
    assert_eq!(cases.len(), 281);
    for (name, input) in cases {
        let actual = canonical::json(&input).ok();
        assert_eq!(actual.is_some(), name.starts_with("y_"), "{name}");
        assert_eq!(actual, crate::model::canonical(&input), "{name}");
    }
}

#[test]
#[ignore = "needs the outside test data"]
fn the_benchmark_bodies_agree_with_the_model() {
    let bodies = files("bench");
    assert_eq!(bodies.len(), 5);
    for (name, body) in bodies {
        assert!(Some(canonical::json(&body).unwrap()) == crate::model::canonical(&body), "{name}");
    }
}
