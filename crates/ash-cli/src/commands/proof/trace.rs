//! The steps that `ash inspect` shows.

use std::time::Duration;

use ash_core::Error;
use ash_core::trace::Trace;
use serde_json::{Value, json};

use super::RequestArgs;
use crate::output::Report;

const REDACTED: &str = "[REDACTED]";

/// What the command was given.
pub(super) struct Inputs<'a> {
    pub(super) args: &'a RequestArgs,
    pub(super) body: &'a [u8],
    pub(super) timestamp: &'a str,
    pub(super) body_hash: Option<&'a str>,
}

impl Inputs<'_> {
    /// The command-line inputs that a step uses. Secrets and the body are left out, because people
    /// paste traces into bug reports.
    fn of(&self, step: &str) -> Value {
        let Self { args, body, timestamp, body_hash } = self;
        match step {
            "extract_headers" => json!({ "contextId": args.context_id, "timestamp": timestamp }),
            "validate_nonce" => json!({ "nonce": REDACTED }),
            "validate_timestamp" => json!({ "timestamp": timestamp }),
            "normalize_binding" => {
                json!({ "method": args.method, "path": args.path, "query": args.query })
            }
            "hash_body" => json!({ "bodyLength": body.len(), "scope": args.scope }),
            "compare_body_hash" => json!({ "bodyHash": body_hash }),
            "derive_secret" => json!({ "contextId": args.context_id, "nonce": REDACTED }),
            "build_proof" => json!({ "timestamp": timestamp, "clientSecret": REDACTED }),
            _ => json!({ "proof": REDACTED }),
        }
    }
}

pub(super) fn with_trace(mut report: Report, trace: &Trace, inputs: &Inputs<'_>) -> Report {
    let millis = |duration: Duration| duration.as_secs_f64() * 1e3;
    let steps = trace.steps().iter().zip(1..).map(|(step, number)| {
        json!({
            "step": number,
            "name": step.name,
            "ok": step.error.is_none(),
            "durationMs": millis(step.duration),
            "input": inputs.of(step.name),
            "output": step.notes.iter().cloned().collect::<Value>(),
            "error": step.error.as_ref().map(Error::to_string),
        })
    });
    report.set("trace", steps.collect::<Value>());
    report.set("totalDurationMs", millis(trace.duration()));
    let heading = format!("{trace}total: {:.2}ms\n\n", millis(trace.duration()));
    report.text.splice(..0, heading.into_bytes());
    report
}
