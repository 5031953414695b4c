//! Each category of upstream's vectors, through ash-core's public steps.

use std::time::{Duration, SystemTime};

use ash_core::limits::{MAX_BODY_BYTES, MAX_JSON_DEPTH};
use ash_core::{
    Binding, BodyHash, ChainHash, ClientSecret, Proof, Scope, Timestamp, canonical, timing_safe_eq,
};
use serde_json::{Value, json};

use super::Fault;

type Outcome = Result<Value, Fault>;

pub(super) fn for_category(name: &str) -> Option<fn(&Value) -> Outcome> {
    Some(match name {
        "json_canonicalization" => {
            |vector| Ok(canonical::json(text(vector, "input_json_text")?)?.into())
        }
        "query_canonicalization" => |vector| Ok(canonical::query(text(vector, "input")?)?.into()),
        "urlencoded_canonicalization" => {
            |vector| Ok(canonical::form(text(vector, "input")?)?.into())
        }
        "body_hashing" => |vector| Ok(BodyHash::of(text(vector, "input")?)?.to_string().into()),
        "binding_normalization" => |vector| binding(&vector["input"]),
        "client_secret_derivation" => |vector| Ok(secret(&vector["input"])?.expose().into()),
        "proof_generation" => |vector| basic(&vector["input"]),
        "scoped_field_extraction" => {
            |vector| scoped(&vector["input"], vector["input"]["strict"] == true)
        }
        "unified_proof" => |vector| unified(&vector["input"]),
        "timestamp_validation" => |vector| timestamp(&vector["input"]),
        "timing_safe_comparison" => |vector| {
            Ok(timing_safe_eq(text(&vector["input"], "a")?, text(&vector["input"], "b")?).into())
        },
        "error_behavior" => |vector| provoke(&vector["input"]),
        _ => return None,
    })
}

fn text<'a>(object: &'a Value, key: &str) -> Result<&'a str, Fault> {
    object[key]
        .as_str()
        .ok_or_else(|| Fault::Malformed(format!("`{key}` is missing or not a string")))
}

fn binding(input: &Value) -> Outcome {
    Ok(Binding::new(text(input, "method")?, text(input, "path")?, text(input, "query")?)?
        .as_str()
        .into())
}

fn secret(input: &Value) -> Result<ClientSecret, Fault> {
    let (nonce, id) = (text(input, "nonce")?.parse()?, text(input, "context_id")?.parse()?);
    Ok(ClientSecret::derive(&nonce, &id, &Binding::verbatim(text(input, "binding")?)?))
}

fn signer(input: &Value) -> Result<(ClientSecret, Timestamp, Binding), Fault> {
    Ok((
        secret(input)?,
        text(input, "timestamp")?.parse()?,
        Binding::verbatim(text(input, "binding")?)?,
    ))
}

fn scope(input: &Value) -> Result<Scope, Fault> {
    let fields: Option<Vec<String>> = serde_json::from_value(input["scope"].clone())
        .map_err(|error| Fault::Malformed(error.to_string()))?;
    Ok(Scope::new(fields.unwrap_or_default())?)
}

fn or_empty(hash: Option<impl ToString>) -> String {
    hash.map(|hash| hash.to_string()).unwrap_or_default()
}

fn is_valid(input: &Value, expected: &Proof) -> bool {
    input["proof"]
        .as_str()
        .is_some_and(|sent| sent.parse().and_then(|sent: Proof| sent.verify(expected)).is_ok())
}

fn basic(input: &Value) -> Outcome {
    let (secret, at, binding) = signer(input)?;
    let payload = match input["payload"].as_str() {
        None | Some("") => String::new(),
        Some(json) => canonical::json(json)?,
    };
    let hash = input["body_hash"].as_str().map_or_else(|| BodyHash::of(&payload), str::parse)?;
    let proof = Proof::basic(&secret, at, &binding, &hash);
    let hex = proof.to_string();
    Ok(json!({
        "canonical_payload": payload,
        "body_hash": hash.to_string(),
        "client_secret": secret.expose(),
        "proof": hex,
        "proof_length": hex.len(),
        "proof_is_lowercase_hex": hex.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f')),
        "valid": is_valid(input, &proof),
    }))
}

fn scoped(input: &Value, strict: bool) -> Outcome {
    let scope = scope(input)?;
    let mut result = json!({ "scope_hash": or_empty(scope.hash()) });
    let Some(payload) = input["payload"].as_str() else { return Ok(result) };

    let fields = if strict { scope.extract_strict(payload) } else { scope.extract(payload) }?;
    result["extracted_fields"] = serde_json::from_str(&fields).unwrap_or_default();
    if let (Some(_), Some(scope_hash)) = (input.get("nonce"), scope.hash()) {
        let (secret, at, binding) = signer(input)?;
        let proof = Proof::scoped(&secret, at, &binding, &BodyHash::of(&fields)?, &scope_hash);
        result["proof"] = proof.to_string().into();
    }
    result["canonical_scoped"] = fields.into();
    Ok(result)
}

fn unified(input: &Value) -> Outcome {
    let scope = scope(input)?;
    let previous = input["previous_proof"].as_str().filter(|proof| !proof.is_empty());
    let chain = previous.map(ChainHash::of).transpose()?;
    let mut result = json!({ "scope_hash": or_empty(scope.hash()), "chain_hash": or_empty(chain) });
    let Some(payload) = input["payload"].as_str() else { return Ok(result) };

    let (secret, at, binding) = signer(input)?;
    let hash = BodyHash::of(scope.extract(payload)?)?;
    let proof = Proof::unified(&secret, at, &binding, &hash, scope.hash().as_ref(), chain.as_ref());
    let agree = ["scope_hash", "chain_hash"].iter().all(|key| input[key] == result[key]);
    result["valid"] = (agree && is_valid(input, &proof)).into();
    result["proof"] = proof.to_string().into();
    Ok(result)
}

fn timestamp(input: &Value) -> Outcome {
    let Some(seconds) = input["reference_time"].as_u64() else {
        let timestamp: Timestamp = text(input, "timestamp")?.parse()?;
        return Ok(json!({ "valid_format": true, "value_seconds": timestamp.as_secs() }));
    };
    let at = |millis| {
        let offset = Duration::from_millis(seconds.saturating_mul(1000).saturating_add(millis));
        Timestamp::from(SystemTime::UNIX_EPOCH + offset)
    };
    let resolution = if at(0) == at(999) && at(999) < at(1000) { "seconds" } else { "not seconds" };
    Ok(json!({ "reference_time_seconds": at(0).as_secs(), "resolution": resolution }))
}

fn provoke(input: &Value) -> Outcome {
    Ok(match text(input, "operation")? {
        "derive_client_secret" => secret(input)?.expose().into(),
        "canonicalize_json" => canonical::json(document(input)?)?.len().into(),
        "verify_proof" => timestamp(input)?,
        "extract_scoped_fields_strict" => scoped(input, true)?,
        "build_proof" => text(input, "body_hash")?.parse::<BodyHash>()?.to_string().into(),
        "hash_proof" => ChainHash::of(text(input, "proof")?)?.to_string().into(),
        other => return Err(Fault::Malformed(format!("unknown operation `{other}`"))),
    })
}

/// Two vectors describe their input and do not give it.
fn document(input: &Value) -> Result<String, Fault> {
    match (text(input, "input_json_text"), input["note"].as_str()) {
        (Err(_), Some(note)) if note.contains("10MB") => {
            Ok(format!("\"{}\"", "a".repeat(MAX_BODY_BYTES)))
        }
        (Err(_), Some(note)) if note.contains("nesting") => {
            Ok("[".repeat(MAX_JSON_DEPTH + 1) + &"]".repeat(MAX_JSON_DEPTH + 1))
        }
        (json, _) => json.map(str::to_owned),
    }
}
