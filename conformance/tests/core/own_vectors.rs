//! The files in `vectors/`, and the `vectors` binary.

use std::process::Command;

use ash_core::answer::AnswerKey;
use ash_core::book::{BookKey, PageId};
use ash_core::{
    Binding, BodyKind, ChainHash, Context, Error, Request, Scope, Seen, Timestamp, Verifier,
    canonical,
};
use serde_json::{Value, json};

fn check(file: &str, operation: impl Fn(&Value) -> Result<Value, Error>) {
    let vectors: Vec<Value> = serde_json::from_str(file).unwrap();
    assert!(!vectors.is_empty());
    for vector in vectors {
        let expected =
            vector.get("expected").cloned().ok_or_else(|| vector["error"].as_str().unwrap());
        let actual = operation(&vector["input"]).map_err(|error| error.code().as_str());
        assert_eq!(actual, expected, "{}: {}", vector["id"], vector["comment"]);
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn scope(input: &Value) -> Result<Scope, Error> {
    Scope::new(input["scope"].as_array().into_iter().flatten().map(text))
}

#[test]
fn json() {
    check(
        include_str!("../../vectors/json.json"),
        |input| Ok(canonical::json(text(input))?.into()),
    );
}

#[test]
fn queries_and_forms() {
    check(include_str!("../../vectors/query.json"), |input| {
        Ok(canonical::query(text(input))?.into())
    });
    check(include_str!("../../vectors/query.json"), |input| {
        Ok(canonical::form(text(input))?.into())
    });
}

#[test]
fn answers() {
    check(include_str!("../../vectors/answer.json"), |input| {
        let binding = Binding::from_url(text(&input["method"]), text(&input["url"]))?;
        let kind = BodyKind::from_headers([("content-type", text(&input["contentType"]))])?;
        let request = Request::new(binding.method(), binding.path())
            .query(binding.query())
            .body(kind.with(text(&input["body"]).as_bytes()));
        let (id, nonce) = (text(&input["contextId"]).parse()?, text(&input["nonce"]).parse()?);
        let context = Context::new(id, nonce, binding.clone()).scope(scope(input)?);
        let key = AnswerKey::for_signature(&context, &context.sign(&request, Timestamp::now())?);

        let answer = key.open(&text(&input["answer"]).parse()?)?;
        let characters = |bytes: &[u8]| String::from_iter(bytes.iter().copied().map(char::from));
        let headers = answer.headers.iter().map(|(name, value)| json!([name, characters(value)]));
        let hex = |body: Vec<u8>| String::from_iter(body.iter().map(|byte| format!("{byte:02x}")));
        Ok(json!({
            "status": answer.status,
            "headers": Vec::from_iter(headers),
            "proof": answer.proof.to_string(),
            "bodyHex": answer.body.map(hex),
        }))
    });
}

#[test]
fn bindings() {
    check(include_str!("../../vectors/binding.json"), |input| {
        Ok(Binding::new(text(&input["method"]), text(&input["path"]), text(&input["query"]))?
            .as_str()
            .into())
    });
}

#[test]
fn scopes() {
    check(include_str!("../../vectors/scope.json"), |input| {
        Ok(scope(input)?.extract(text(&input["body"]))?.into())
    });
}

fn request(input: &Value) -> Result<Request<'_>, Error> {
    let (path, query) = text(&input["url"]).split_once('?').unwrap_or((text(&input["url"]), ""));
    let kind = BodyKind::from_headers([("content-type", text(&input["contentType"]))])?;
    Ok(Request::new(text(&input["method"]), path).query(query).body(kind.with(body(input))))
}

fn body(input: &Value) -> &[u8] {
    text(&input["body"]).as_bytes()
}

fn with_terms(context: Context, input: &Value) -> Result<Context, Error> {
    let context = context.scope(scope(input)?);
    Ok(match input["previousProof"].as_str() {
        Some(proof) => context.after(ChainHash::of(proof)?),
        None => context,
    })
}

#[test]
fn proofs_over_exact_bytes() {
    check(include_str!("../../vectors/exact.json"), |input| {
        let (request, headers) = (request(input)?, &input["headers"]);
        let id = text(&headers["x-ash-context-id"]).parse()?;
        let context = Context::new(id, text(&input["nonce"]).parse()?, request.binding()?);
        let now = text(&headers["x-ash-ts"]).parse()?;
        let headers = headers.as_object().unwrap().iter().map(|(name, value)| (name, text(value)));
        let verifier = Verifier::new().accept_exact_json(true);
        verifier.verify(headers, &request, &with_terms(context, input)?, now)?;
        Ok("verified".into())
    });
}

#[test]
fn what_a_server_saw_is_what_its_client_signed() {
    check(include_str!("../../vectors/seen.json"), |input| {
        let (request, now) = (request(input)?, Timestamp::now());
        let context = with_terms(Context::generate(request.binding()?)?, input)?;
        let signature = context.sign(&request, now)?;
        let signed = Seen::new(context.binding(), Some(signature.body_hash()));

        let wrong_proof = signature.headers().map(|(name, value)| match name {
            "x-ash-proof" => (name, "0".repeat(64)),
            _ => (name, value),
        });
        let stage = Verifier::new().check_headers(wrong_proof, now)?;
        let kind = BodyKind::from_headers([("content-type", text(&input["contentType"]))])?;
        let stage = stage.check_context(&request, &context)?;
        let (_, seen) = stage.check_body_with_seen(kind.with(body(input))).unwrap_err();
        assert_eq!(seen, signed);
        Ok(json!(seen))
    });
}

#[test]
fn signatures() {
    check(include_str!("../../vectors/sign.json"), |input| {
        let request = request(input)?;
        let (id, nonce) = (text(&input["contextId"]).parse()?, text(&input["nonce"]).parse()?);
        let context = with_terms(Context::new(id, nonce, request.binding()?), input)?;
        let now = Timestamp::from_secs(input["timestamp"].as_u64().unwrap())?;
        let signature = context.sign(&request, now)?;
        Verifier::new().verify(signature.headers(), &request, &context, now)?;
        Ok(signature.headers().collect())
    });
}

#[test]
fn pages() {
    check(include_str!("../../vectors/book.json"), |input| {
        let (key, id): (BookKey, _) =
            (text(&input["key"]).parse()?, text(&input["contextId"]).parse()?);
        Ok(PageId::of(&id).map_or(Value::Null, |page| {
            assert_eq!(page.context_id(), id);
            json!({ "book": page.book().as_str(), "number": page.number(), "nonce": key.nonce(&page).expose() })
        }))
    });
}

#[test]
fn the_binary_counts_and_fails() {
    let run = |vectors: Value| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, json!({ "vectors": vectors }).to_string()).unwrap();
        let output = Command::new(env!("CARGO_BIN_EXE_vectors")).arg(file.path()).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
    };
    let queries = |vector| json!({ "query_canonicalization": [{ "input": "b&a", "expected": "a=&b=" }, vector] });
    let refusal =
        |status: u16| json!({ "code": "ASH_CANONICALIZATION_ERROR", "http_status": status });

    let passing = queries(json!({ "input": "%", "expected_error": refusal(484) }));
    assert_eq!(run(passing), (0, "2 passed, 0 failed\n".into()));
    for failing in [
        json!({ "input": "a", "expected": "a" }),
        json!({ "input": "a" }),
        json!({ "input": "a", "expected_error": refusal(484) }),
        json!({ "input": "%", "expected_error": refusal(400) }),
        json!({ "expected_error": refusal(484) }),
    ] {
        assert_eq!(run(queries(failing)), (1, "1 passed, 1 failed\n".into()));
    }
    assert_eq!(run(json!({ "novel": [] })), (1, "0 passed, 1 failed\n".into()));
    assert_eq!(run(json!({})), (2, String::new()));
}
