//! `ash build`, `ash verify` and `ash inspect`.

use std::time::Duration;

use ash_core::limits::{DEFAULT_CLOCK_SKEW, DEFAULT_MAX_AGE};
use ash_core::trace::Trace;
use ash_core::{
    Binding, ChainHash, Context, Error, Mode, Request, Scope, Signature, Timestamp, VerifiedProof,
    Verifier, headers,
};
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::ContextArgs;
use crate::input::{self, BodyType};
use crate::output::{Exit, Failure, Report};

#[derive(Subcommand)]
pub(crate) enum Inspect {
    /// Sign a request, showing each step
    Build(Build),
    /// Check a request's proof, showing each step
    Verify(Verify),
}

#[derive(Args)]
struct RequestArgs {
    #[command(flatten)]
    context: ContextArgs,
    /// The HTTP method
    #[arg(long)]
    method: String,
    /// The path, as it is sent
    #[arg(long)]
    path: String,
    /// The query, as it is sent
    #[arg(long, default_value = "", hide_default_value = true, allow_hyphen_values = true)]
    query: String,
    /// The body: the text itself, @FILE, or - for standard input
    #[arg(long, default_value = "", hide_default_value = true, allow_hyphen_values = true)]
    body: String,
    /// What the body is
    #[arg(long, default_value = "json")]
    body_type: BodyType,
    /// The only fields to cover
    #[arg(long, value_delimiter = ',', value_name = "A,B")]
    scope: Vec<String>,
    /// The proof of the request that this one follows
    #[arg(long, value_name = "HEX")]
    previous_proof: Option<String>,
}

impl RequestArgs {
    fn request<'a>(&'a self, body: &'a [u8]) -> Request<'a> {
        let query = self.query.trim();
        let request =
            Request::new(&self.method, self.path.trim()).body(self.body_type.kind().with(body));
        request.query(query.strip_prefix('?').unwrap_or(query))
    }

    fn context(&self, request: &Request<'_>) -> Result<Context, Error> {
        let (nonce, id) = self.context.parse()?;
        // A bad endpoint is left to fail at its own step, where a trace shows it.
        let binding = request.binding().or_else(|_| Binding::verbatim("invalid"))?;
        let fields = self.scope.iter().map(|field| field.trim()).filter(|field| !field.is_empty());
        let context = Context::new(id, nonce, binding).required_scope(Scope::new(fields)?);
        Ok(match self.previous_proof.as_deref().map(str::trim) {
            None | Some("") => context,
            Some(proof) => context.after(ChainHash::of(proof)?),
        })
    }
}

#[derive(Args)]
pub(crate) struct Build {
    #[command(flatten)]
    request: RequestArgs,
    /// Unix seconds [default: now]
    #[arg(long, allow_hyphen_values = true)]
    timestamp: Option<String>,
}

impl Build {
    pub(crate) fn run(&self, traced: bool) -> Result<Report, Failure> {
        let body = input::read(&self.request.body, self.request.body_type)?;
        let request = self.request.request(&body);
        let context = self.request.context(&request)?;
        let now = self.timestamp.as_deref().map_or_else(|| Ok(Timestamp::now()), str::parse)?;
        if !traced {
            let mut report = signature_report(&context.sign(&request, now)?, &context);
            report.set("nonce", context.nonce().expose());
            return Ok(report);
        }
        let (signature, trace) = context.sign_traced(&request, now);
        let report = match signature.map_err(Failure::from) {
            Ok(signature) => signature_report(&signature, &context),
            Err(failure) => Report::new("", failure.json()).exit(failure.exit),
        };
        Ok(with_trace(report, &trace))
    }
}

fn signature_report(signature: &Signature, context: &Context) -> Report {
    let mut fields = vec![
        ("proof", signature.proof().to_string()),
        ("bodyHash", signature.body_hash().to_string()),
        ("binding", context.binding().to_string()),
        ("timestamp", signature.timestamp().to_string()),
        ("mode", signature.kind().to_string()),
    ];
    fields.extend(signature.scope_hash().map(|hash| ("scopeHash", hash.to_string())));
    fields.extend(signature.chain_hash().map(|hash| ("chainHash", hash.to_string())));
    Report::fields(&fields)
}

#[derive(Args)]
pub(crate) struct Verify {
    #[command(flatten)]
    request: RequestArgs,
    /// The proof that was sent
    #[arg(long, value_name = "HEX")]
    proof: String,
    /// The timestamp that was sent
    #[arg(long, allow_hyphen_values = true)]
    timestamp: String,
    /// The body hash that was sent
    #[arg(long, value_name = "HEX")]
    body_hash: Option<String>,
    /// How old the timestamp may be
    #[arg(long, value_name = "SECONDS", default_value_t = DEFAULT_MAX_AGE.as_secs())]
    max_age: u64,
    /// How far in the future the timestamp may be
    #[arg(long, value_name = "SECONDS", default_value_t = DEFAULT_CLOCK_SKEW.as_secs())]
    clock_skew: u64,
    /// Which ambiguous spellings to refuse: minimal, balanced or strict
    #[arg(long, default_value_t = Mode::default())]
    mode: Mode,
}

impl Verify {
    pub(crate) fn run(&self, traced: bool) -> Result<Report, Failure> {
        let body = input::read(&self.request.body, self.request.body_type)?;
        let request = self.request.request(&body);
        let context = self.request.context(&request)?.mode(self.mode);
        let sent = [
            (headers::CONTEXT_ID, context.id().as_str()),
            (headers::TIMESTAMP, &self.timestamp),
            (headers::PROOF, &self.proof),
            (headers::BODY_HASH, self.body_hash.as_deref().unwrap_or_default()),
        ];
        let verifier = Verifier::new()
            .max_age(Duration::from_secs(self.max_age))
            .clock_skew(Duration::from_secs(self.clock_skew));
        if !traced {
            return Ok(verdict_report(verifier.verify(sent, &request, &context, Timestamp::now())));
        }
        let (verdict, trace) = verifier.verify_traced(sent, &request, &context, Timestamp::now());
        Ok(with_trace(verdict_report(verdict), &trace))
    }
}

fn verdict_report(verdict: Result<VerifiedProof, Error>) -> Report {
    match verdict {
        Ok(verified) => {
            let (kind, binding) = (verified.kind().as_str(), verified.binding().as_str());
            let json = json!({ "ok": true, "mode": kind, "binding": binding });
            Report::new(format!("OK: a valid {kind} proof for {binding}\n"), json)
        }
        Err(error) => {
            let (code, message) = (error.code(), error.message());
            let json =
                json!({ "ok": false, "error": { "code": code.as_str(), "message": message } });
            Report::new(format!("FAILED: {code} ({}): {message}\n", code.status()), json)
                .exit(Exit::Refused)
        }
    }
}

fn with_trace(mut report: Report, trace: &Trace) -> Report {
    let millis = |duration: Duration| duration.as_secs_f64() * 1e3;
    let steps = trace.steps().iter().zip(1..).map(|(step, number)| {
        json!({
            "step": number,
            "name": step.name,
            "ok": step.error.is_none(),
            "durationMs": millis(step.duration),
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
