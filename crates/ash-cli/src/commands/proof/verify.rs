//! `ash verify` and `ash inspect verify`.

use std::time::Duration;

use ash_core::limits::{DEFAULT_CLOCK_SKEW, DEFAULT_MAX_AGE};
use ash_core::{Context, Error, Mode, Request, Timestamp, VerifiedProof, Verifier, headers, v1};
use clap::Args;
use serde_json::json;

use super::RequestArgs;
use super::trace::{Inputs, with_trace};
use crate::output::{Exit, Failure, Report};

#[derive(Args)]
pub(crate) struct Verify {
    #[command(flatten)]
    request: RequestArgs,
    /// The proof that was sent
    #[arg(long, allow_hyphen_values = true)]
    proof: String,
    /// The timestamp that was sent
    #[arg(long, allow_hyphen_values = true, required_unless_present = "v1")]
    timestamp: Option<String>,
    /// The body hash that was sent
    #[arg(long, value_name = "HEX", conflicts_with = "v1")]
    body_hash: Option<String>,
    /// How old the timestamp may be
    #[arg(long, value_name = "SECONDS", default_value_t = DEFAULT_MAX_AGE.as_secs())]
    #[arg(conflicts_with = "v1")]
    max_age: u64,
    /// How far in the future the timestamp may be
    #[arg(long, value_name = "SECONDS", default_value_t = DEFAULT_CLOCK_SKEW.as_secs())]
    #[arg(conflicts_with = "v1")]
    clock_skew: u64,
    /// Which ambiguous spellings to refuse: minimal, balanced or strict
    #[arg(long, default_value_t = Mode::default())]
    mode: Mode,
}

impl Verify {
    pub(crate) fn run(&self) -> Result<Report, Failure> {
        let body = self.request.read_body()?;
        let request = self.request.request(&body);
        if self.request.v1 {
            return self.verify_v1(&request, &body);
        }
        let context = self.request.context(&request)?.mode(self.mode);
        let sent = self.headers(&context);
        Ok(verdict_report(self.verifier().verify(sent, &request, &context, Timestamp::now())))
    }

    pub(crate) fn inspect(&self) -> Result<Report, Failure> {
        let args = &self.request;
        args.refuse_v1_trace()?;
        let body = args.read_body()?;
        let request = args.request(&body);
        let context = args.context(&request)?.mode(self.mode);
        let (sent, now) = (self.headers(&context), Timestamp::now());
        let (verdict, trace) = self.verifier().verify_traced(sent, &request, &context, now);

        let timestamp = self.timestamp.as_deref().unwrap_or_default();
        let inputs = Inputs { args, body: &body, timestamp, body_hash: self.body_hash.as_deref() };
        Ok(with_trace(verdict_report(verdict), &trace, &inputs))
    }

    fn verify_v1(&self, request: &Request<'_>, body: &[u8]) -> Result<Report, Failure> {
        let (id, context) =
            (self.request.context_id()?, self.request.v1_context(request, self.mode)?);
        let binding = context.binding();
        let sent = [(headers::CONTEXT_ID, id.as_str()), (headers::PROOF, &self.proof)];
        let verdict = v1::HeaderNames::default()
            .check_headers(sent, &self.verifier())
            .and_then(|stage| stage.check_context(request, context))
            .and_then(|stage| stage.check_body(self.request.body_type.kind().with(body)));
        Ok(match verdict {
            Ok(_) => valid(&format!("{} ASHv1", self.mode), self.mode.as_str(), &binding),
            Err(error) => invalid(&error),
        })
    }

    fn headers<'a>(&'a self, context: &'a Context) -> [(&'static str, &'a str); 4] {
        [
            (headers::CONTEXT_ID, context.id().as_str()),
            (headers::TIMESTAMP, self.timestamp.as_deref().unwrap_or_default()),
            (headers::PROOF, &self.proof),
            (headers::BODY_HASH, self.body_hash.as_deref().unwrap_or_default()),
        ]
    }

    fn verifier(&self) -> Verifier {
        // A server accepts a hash of the exact JSON too, except on routes that take raw bodies.
        Verifier::new()
            .accept_exact_json(true)
            .max_age(Duration::from_secs(self.max_age))
            .clock_skew(Duration::from_secs(self.clock_skew))
    }
}

fn verdict_report(verdict: Result<VerifiedProof, Error>) -> Report {
    match verdict {
        Ok(proof) => valid(proof.kind().as_str(), proof.kind().as_str(), proof.binding().as_str()),
        Err(error) => invalid(&error),
    }
}

fn valid(kind: &str, mode: &str, binding: &str) -> Report {
    let json = json!({ "ok": true, "mode": mode, "binding": binding });
    Report::new(format!("OK: a valid {kind} proof for {binding}\n"), json)
}

fn invalid(error: &Error) -> Report {
    let (code, message) = (error.code(), error.message());
    let json = json!({ "ok": false, "error": { "code": code.as_str(), "message": message } });
    Report::new(format!("FAILED: {code} ({}): {message}\n", code.status()), json)
        .exit(Exit::Refused)
}
