//! What is timed. Each starts from the body's bytes, and tells whether it succeeded.

use std::hint::black_box;

use ash_core::{Body, Context, Error, Request, Scope, Timestamp, Verifier, canonical};
use ashcore::build::{BuildRequestInput, build_request_proof};
use ashcore::headers::HeaderMapView;
use ashcore::verify::{VerifyRequestInput, verify_incoming_request};
use ring::{digest, hmac};
use serde::de::IgnoredAny;
use serde_json::Value;

pub const NAMES: [&str; 8] = [
    "ours",
    "ashcore",
    "floor",
    "scoped",
    "canonicalize",
    "serde_jcs",
    "serde_json_canonicalizer",
    "json_canon",
];

pub type Contender<'a> = (&'static str, Box<dyn Fn() -> bool + 'a>);

const METHOD: &str = "POST";
const PATH: &str = "/api/orders";
const QUERY: &str = "page=1&currency=EUR";

struct Headers(Vec<(&'static str, String)>);

impl Headers {
    /// With the nonce, which `ashcore` demands, and some ordinary headers.
    fn around(context: &Context, signed: impl IntoIterator<Item = (&'static str, String)>) -> Self {
        let others = [
            ("host", "shop.example"),
            ("accept", "*/*"),
            ("content-type", "application/json"),
            ("x-ash-nonce", context.nonce().expose()),
        ];
        Self(
            others
                .map(|(name, value)| (name, value.to_owned()))
                .into_iter()
                .chain(signed)
                .collect(),
        )
    }
}

impl HeaderMapView for Headers {
    fn get_all_ci(&self, name: &str) -> Vec<&str> {
        self.0
            .iter()
            .filter(|(known, _)| known.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
            .collect()
    }
}

pub fn for_body(body: &[u8]) -> Result<Vec<Contender<'_>>, Error> {
    let context = Context::generate(Request::new(METHOD, PATH).query(QUERY).binding()?)?;
    let canonical = canonical::json(body)?;
    let through_value = |print: fn(&Value) -> bool| {
        Box::new(move || serde_json::from_slice(black_box(body)).is_ok_and(|value| print(&value)))
    };

    let mut contenders: Vec<Contender<'_>> = vec![
        ("ours", ours(body, context.clone())?),
        ("floor", floor(body, canonical, context.clone())),
        ("canonicalize", Box::new(move || black_box(canonical::json(black_box(body))).is_ok())),
        ("serde_jcs", through_value(|value| black_box(serde_jcs::to_vec(value)).is_ok())),
        (
            "serde_json_canonicalizer",
            through_value(|value| black_box(serde_json_canonicalizer::to_vec(value)).is_ok()),
        ),
        ("json_canon", through_value(|value| black_box(json_canon::to_vec(value)).is_ok())),
    ];
    contenders.extend(ashcore(body, context.clone()).map(|run| ("ashcore", run)));
    let scoped = scope(body).and_then(|scope| ours(body, context.required_scope(scope)).ok());
    contenders.extend(scoped.map(|run| ("scoped", run)));
    Ok(contenders)
}

fn ours(body: &[u8], context: Context) -> Result<Box<dyn Fn() -> bool + '_>, Error> {
    let request = Request::new(METHOD, PATH).query(QUERY).body(Body::Json(body));
    let headers = Headers::around(&context, context.sign(&request, Timestamp::now())?.headers());
    let verify = move || {
        let headers = black_box(&headers).0.iter().map(|(name, value)| (name, value));
        Verifier::new().verify(headers, black_box(&request), black_box(&context), Timestamp::now())
    };
    verify()?;
    Ok(Box::new(move || black_box(verify()).is_ok()))
}

/// It verifies its own signature, so that no difference in canonical form makes it stop early.
fn ashcore(body: &[u8], context: Context) -> Option<Box<dyn Fn() -> bool + '_>> {
    let canonicalize =
        move || ashcore::ash_canonicalize_json(str::from_utf8(black_box(body)).ok()?).ok();
    let built = build_request_proof(&BuildRequestInput {
        method: METHOD,
        path: PATH,
        raw_query: QUERY,
        canonical_body: &canonicalize()?,
        nonce: context.nonce().expose(),
        context_id: context.id().as_str(),
        timestamp: &Timestamp::now().to_string(),
        scope: None,
        previous_proof: None,
    });
    let built = built.ok()?;
    let signed = [
        ("x-ash-context-id", context.id().to_string()),
        ("x-ash-ts", built.timestamp.clone()),
        ("x-ash-proof", built.proof.clone()),
        ("x-ash-body-hash", built.body_hash.clone()),
    ];
    let headers = Headers::around(&context, signed);
    Some(Box::new(move || {
        canonicalize().is_some_and(|canonical| {
            let input = VerifyRequestInput {
                headers: black_box(&headers),
                method: METHOD,
                path: PATH,
                raw_query: QUERY,
                canonical_body: &canonical,
                nonce: context.nonce().expose(),
                context_id: context.id().as_str(),
                max_age_seconds: 300,
                clock_skew_seconds: 30,
            };
            verify_incoming_request(black_box(&input)).ok
        })
    }))
}

/// One pass over the JSON, one hash and two HMACs: what no verifier can do without.
fn floor(body: &[u8], canonical: String, context: Context) -> Box<dyn Fn() -> bool + '_> {
    let binding = context.binding();
    let messages =
        [format!("{}|{binding}", context.id()), format!("{}|{binding}|{:64}", Timestamp::now(), 0)];
    Box::new(move || {
        black_box(digest::digest(&digest::SHA256, black_box(canonical.as_bytes())));
        for message in &messages {
            let key =
                hmac::Key::new(hmac::HMAC_SHA256, black_box(context.nonce().expose().as_bytes()));
            black_box(hmac::sign(&key, black_box(message.as_bytes())));
        }
        serde_json::from_slice::<IgnoredAny>(black_box(body)).is_ok()
    })
}

/// A field under the first key and one under the last, each as deep as a scope can name. Taking
/// the last of everything makes the selection walk the whole body.
fn scope(body: &[u8]) -> Option<Scope> {
    fn deepest(path: String, value: &Value) -> String {
        let step = match value {
            Value::Object(members) => {
                members.iter().next_back().map(|(key, value)| (format!("{path}.{key}"), value))
            }
            Value::Array(items) => items
                .iter()
                .enumerate()
                .take(4000)
                .next_back()
                .map(|(i, item)| (format!("{path}[{i}]"), item)),
            _ => None,
        };
        step.filter(|(path, _)| path.len() <= 64).map_or(path, |(path, value)| deepest(path, value))
    }
    let value: Value = serde_json::from_slice(body).ok()?;
    let members = value.as_object()?;
    let ends = [members.iter().next()?, members.iter().next_back()?];
    Scope::new(ends.map(|(key, value)| deepest(key.clone(), value))).ok()
}
