//! ash-core against `ashcore` 1.0.1.
//!
//! The properties demand the same answer. Their generators leave out only the differences that
//! `docs/interoperability.md` lists, and `the_listed_differences` pins each of those.

use ash_core::{
    Binding, Body, ChainHash, Context, Error, Request, Scope, Timestamp, Verifier, canonical,
};
use ashcore::AshError;
use ashcore::build::{BuildRequestInput, build_request_proof};
use proptest::collection::vec;
use proptest::prelude::*;

use crate::strategies::{STABLE, UNSTABLE, document, seeded, string, text_of};

type Outcome = Result<String, u16>;

fn ours(result: Result<impl ToString, Error>) -> Outcome {
    result.map(|value| value.to_string()).map_err(|error| error.code().status())
}

fn theirs(result: Result<String, AshError>) -> Outcome {
    result.map_err(|error| error.http_status())
}

/// Numbers that `ashcore` parses exactly.
fn short_number() -> impl Strategy<Value = String> {
    prop_oneof![
        "-?(0|[1-9][0-9]{0,6})(\\.[0-9]{1,7})?([eE][+-]?1?[0-4])?",
        any::<i64>().prop_map(|integer| integer.to_string()),
        any::<u64>().prop_map(|integer| integer.to_string()),
    ]
}

const QUERY: &[&str] = &[
    "a", "b", "B", "=", "=", "&", "&", "+", "?", "#", " ", "~", "*", "/", "%20", "%2b", "%26",
    "%3D", "%41", "%00", "é", "e", "%CC%81", "\u{FF5E}", "😀", "%E9", "%G",
];
const PATH: &[&str] = &[
    "/", "/", "/", "a", "B", ".", "..", "%2e", "%2F", "%23", "%25", "%41", "%0A", "%FF", "%G", " ",
    ";", "|", "@", "+", "[", "\\", "é", "e", "%CC%81", "😀", "?",
];
const FIELD: &str = "[ab](\\.[ab]|\\[[0-2]\\]){0,3}";

/// A body that fields like [`FIELD`] often find something in.
fn nested_body() -> impl Strategy<Value = String> {
    let value = "[0-9]|null|\"[x\\]}]\"".prop_recursive(3, 40, 3, |value| {
        prop_oneof![
            vec(value.clone(), 1..4).prop_map(|items| format!("[{}]", items.join(","))),
            (value.clone(), value).prop_map(|(a, b)| format!(r#"{{"b":{b},"a":{a}}}"#)),
        ]
    });
    (value.clone(), value).prop_map(|(a, b)| format!(r#"{{"c":1,"b":{b},"a":{a}}}"#))
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn json(json in document(string(STABLE), short_number()), key in string(UNSTABLE)) {
        let json = format!(r#"{{"~":{json},{key}:1}}"#);
        prop_assert_eq!(ours(canonical::json(&json)), theirs(ashcore::ash_canonicalize_json(&json)));
    }

    #[test]
    fn queries_and_forms(query in text_of(QUERY, 10)) {
        prop_assert_eq!(ours(canonical::query(&query)), theirs(ashcore::ash_canonicalize_query(&query)));
        prop_assert_eq!(ours(canonical::form(&query)), theirs(ashcore::ash_canonicalize_urlencoded(&query)));
    }

    #[test]
    fn bindings(method in " ?(get|POST|m-search|a b|é|a\\|b|)", path in text_of(PATH, 8), query in text_of(QUERY, 3)) {
        let path = format!("/{path}");
        let expected = theirs(ashcore::ash_normalize_binding(&method, &path, &query));
        prop_assert_eq!(ours(Binding::new(&method, &path, &query)), expected);
    }

    #[test]
    fn scoped_fields(body in nested_body(), fields in vec(FIELD, 1..6)) {
        let names: Vec<&str> = fields.iter().map(String::as_str).collect();
        let (scope, value) = (Scope::new(&fields).unwrap(), serde_json::from_str(&body).unwrap());
        let extract = |strict| {
            let selected = ashcore::ash_extract_scoped_fields_strict(&value, &names, strict);
            theirs(selected.and_then(|selected| ashcore::ash_canonicalize_json_value(&selected)))
        };
        prop_assert_eq!(ours(scope.extract(&body)), extract(false));
        prop_assert_eq!(ours(scope.extract_strict(&body)), extract(true));
    }

    #[test]
    fn whole_requests(
        nonce in "[0-9a-fA-F]{32,160}",
        id in "[A-Za-z0-9_.-]{1,40}",
        now in 0..=32_503_680_000_u64,
        body in prop_oneof![4 => nested_body(), 1 => Just(String::new())],
        fields in vec(FIELD, 0..3),
        previous in proptest::option::of("[0-9a-f]{64}"),
    ) {
        let (names, now): (Vec<&str>, _) = (fields.iter().map(String::as_str).collect(), Timestamp::from_secs(now)?);
        let built = build_request_proof(&BuildRequestInput {
            method: "POST",
            path: "/api/orders",
            raw_query: "b=1&a=2",
            canonical_body: &ashcore::ash_canonicalize_json(&body).unwrap_or_default(),
            nonce: &nonce,
            context_id: &id,
            timestamp: &now.to_string(),
            scope: (!names.is_empty()).then_some(&names),
            previous_proof: previous.as_deref(),
        })?;

        let request = Request::new("POST", "/api/orders").query("b=1&a=2").body(Body::Json(body.as_bytes()));
        let mut context = Context::new(id.parse()?, nonce.parse()?, request.binding()?).scope(Scope::new(&fields)?);
        if let Some(previous) = &previous {
            context = context.after(ChainHash::of(previous)?);
        }
        let signature = context.sign(&request, now)?;
        prop_assert_eq!(&signature.proof().to_string(), &built.proof);
        prop_assert_eq!(&signature.body_hash().to_string(), &built.body_hash);

        let headers = [
            ("x-ash-context-id", &id),
            ("x-ash-ts", &built.timestamp),
            ("x-ash-nonce", &built.nonce),
            ("x-ash-proof", &built.proof),
            ("x-ash-body-hash", &built.body_hash),
            ("x-ash-scope-hash", &built.scope_hash),
            ("x-ash-chain-hash", &built.chain_hash),
        ];
        match Verifier::new().verify(headers, &request, &context, now) {
            Ok(verified) => prop_assert_eq!(verified.kind(), signature.kind()),
            // The proof matches, but a field is missing in a way that a handler might not see.
            Err(error) => prop_assert!(
                error.message().contains("or the reverse") && Scope::new(&fields)?.extract_strict(&body).is_err()
            ),
        }
    }

    #[test]
    fn timestamps(text in "[ +-]?[0-9]{0,12}[ a]?") {
        let expected = theirs(ashcore::ash_validate_timestamp_format(&text).map(|seconds| seconds.to_string()));
        prop_assert_eq!(ours(text.parse::<Timestamp>()), expected);
    }
}

#[test]
fn the_listed_differences() {
    let ok = |text: &str| Ok(text.to_owned());
    let binding = |path| {
        (
            ours(Binding::new("GET", path, "")),
            theirs(ashcore::ash_normalize_binding("GET", path, "")),
        )
    };
    assert_eq!(binding("/a#b"), (ok("GET|/a|"), ok("GET|/a%23b|")));
    assert_eq!(binding("/a%3F"), (ok("GET|/a%3F|"), Err(485)));

    let query = "a=%+1";
    assert_eq!(
        (ours(canonical::query(query)), theirs(ashcore::ash_canonicalize_query(query))),
        (Err(484), ok("a=%01"))
    );

    let json = r#"{"\u00e9":1,"e\u0301":2}"#;
    let both = (ours(canonical::json(json)), theirs(ashcore::ash_canonicalize_json(json)));
    assert_eq!(both, (ok(r#"{"é":2}"#), ok(r#"{"é":1}"#)));

    let extract = |json: &str, field| {
        let selected =
            ashcore::ash_extract_scoped_fields(&serde_json::from_str(json).unwrap(), &[field]);
        (
            ours(Scope::new([field]).and_then(|scope| scope.extract(json))),
            theirs(selected.map(|v| v.to_string())),
        )
    };
    assert_eq!(extract(r#"{"e\u0301":1}"#, "é"), (ok(r#"{"é":1}"#), ok("{}")));
    assert_eq!(extract(r#"{"a":{"b":1}}"#, "a..b"), (Err(485), ok("{}")));
}
