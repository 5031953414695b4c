//! Runs a file of vectors in the format of upstream's `ash-vectors-1.0.0.json`.

mod operations;

use serde_json::Value;

/// The outcome of a file.
#[derive(Debug, Default)]
pub struct Summary {
    /// How many vectors held.
    pub passed: usize,
    /// A line for each that did not, and for each category that is unknown and empty.
    pub failures: Vec<String>,
}

/// Why a vector has no result.
enum Fault {
    /// The operation refused its input, which the vector may expect.
    Refused(ash_core::Error),
    /// The vector is not understood.
    Malformed(String),
}

impl From<ash_core::Error> for Fault {
    fn from(error: ash_core::Error) -> Self {
        Self::Refused(error)
    }
}

/// Runs every vector. An error means that the file is not a set of vectors.
pub fn run(json: &[u8]) -> Result<Summary, String> {
    let json = json.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(json);
    let file: Value =
        serde_json::from_slice(json).map_err(|error| format!("invalid JSON: {error}"))?;
    let mut summary = Summary::default();
    for (category, vectors) in file["vectors"].as_object().ok_or("there is no `vectors` object")? {
        let vectors = vectors.as_array().ok_or_else(|| format!("`{category}` is not a list"))?;
        let operation = operations::for_category(category);
        if operation.is_none() && vectors.is_empty() {
            summary.failures.push(format!("unknown category `{category}`"));
        }
        for vector in vectors {
            let operation = operation.ok_or_else(|| format!("unknown category `{category}`"));
            match operation.and_then(|operation| judge(vector, operation(vector))) {
                Ok(()) => summary.passed += 1,
                Err(why) => summary
                    .failures
                    .push(format!("{}: {why}", vector["id"].as_str().unwrap_or("?"))),
            }
        }
    }
    if summary.passed == 0 && summary.failures.is_empty() {
        return Err("there are no vectors".into());
    }
    Ok(summary)
}

fn judge(vector: &Value, result: Result<Value, Fault>) -> Result<(), String> {
    let (expected, actual) = match (result, vector.get("expected_error")) {
        (Err(Fault::Malformed(why)), _) => return Err(why),
        (Err(Fault::Refused(error)), None) => return Err(format!("refused with {error}")),
        (Ok(actual), Some(error)) => return Err(format!("expected {error}, got {actual}")),
        (Ok(actual), None) => (&vector["expected"], actual),
        (Err(Fault::Refused(error)), Some(expected)) => {
            let code = error.code();
            (expected, serde_json::json!({ "code": code.as_str(), "http_status": code.status() }))
        }
    };
    // An operation gives all that it can, and a vector may ask for a part.
    let holds = match expected.as_object() {
        Some(fields) => {
            !fields.is_empty() && fields.iter().all(|(key, value)| actual.get(key) == Some(value))
        }
        None => *expected == actual,
    };
    if holds { Ok(()) } else { Err(format!("expected {expected}, got {actual}")) }
}
