//! `ash build` and `ash inspect build`.

use ash_core::{Context, ContextId, Error, Mode, Nonce, Signature, Timestamp};
use clap::Args;

use super::trace::{Inputs, with_trace};
use super::{RequestArgs, context};
use crate::output::{self, Failure, Report};

#[derive(Args)]
pub(crate) struct Build {
    #[command(flatten)]
    request: RequestArgs,
    /// Unix seconds [default: now]
    #[arg(long, allow_hyphen_values = true)]
    timestamp: Option<String>,
    /// Sign the array elements before a scoped one as null, as the upstream Node SDK does
    #[arg(long, conflicts_with = "v1")]
    null_gaps: bool,
    /// The context's mode, which an ASHv1 proof covers [default: balanced]
    #[arg(long, requires = "v1")]
    mode: Option<Mode>,
}

impl Build {
    pub(crate) fn run(&self) -> Result<Report, Failure> {
        let body = self.request.read_body()?;
        let request = self.request.request(&body);
        if self.request.v1 {
            let mode = self.mode.unwrap_or_default();
            let context = self.request.v1_context(&request, mode)?;
            let (proof, binding) = (context.sign(&request)?, context.binding());
            let fields = [("proof", proof), ("binding", binding), ("mode", mode.to_string())];
            return Ok(Report::fields(&fields));
        }
        let context = self.with_gaps(self.request.context(&request)?);
        let mut report = signature_report(&context.sign(&request, self.timestamp()?)?, &context);
        report.set("nonce", context.nonce().expose());
        Ok(report)
    }

    /// Signs with a trace. A flag that cannot be parsed is replaced by a placeholder, so that the
    /// earlier steps still run. The trace is then cut off at the step that needed the flag.
    pub(crate) fn inspect(&self, as_json: bool) -> Result<Report, Failure> {
        let args = &self.request;
        args.refuse_v1_trace()?;
        let body = args.read_body()?;
        let request = args.request(&body);
        let (nonce, now, id) = (args.nonce(), self.timestamp(), args.context_id());
        let (scope, previous) = (args.scope(), args.previous());
        let context = self.with_gaps(context(
            &request,
            nonce.clone().or_else(|_| Nonce::generate())?,
            id.clone().or_else(|_| ContextId::generate())?,
            scope.clone().unwrap_or_default(),
            previous.clone().unwrap_or_default(),
        )?);
        let signed_at = now.clone().unwrap_or_else(|_| Timestamp::now());
        let (signature, mut trace) = context.sign_traced(&request, signed_at);

        for (step, error) in [
            ("validate_nonce", nonce.err()),
            ("validate_timestamp", now.err()),
            ("hash_body", scope.and(previous).err()),
            ("derive_secret", id.err()),
        ] {
            if let Some(error) = error {
                trace.fail_at(step, error);
            }
        }
        let failed = trace.steps().last().and_then(|step| step.error.clone());
        let report = match failed.map_or(signature, Err).map_err(Failure::from) {
            Ok(signature) => signature_report(&signature, &context),
            Err(failure) => {
                if !as_json {
                    output::remark(&format!("error: {failure}"));
                }
                Report::new("", failure.json()).exit(failure.exit)
            }
        };
        let timestamp = self.timestamp.clone().unwrap_or_else(|| signed_at.to_string());
        let inputs = Inputs { args, body: &body, timestamp: &timestamp, body_hash: None };
        Ok(with_trace(report, &trace, &inputs))
    }

    fn timestamp(&self) -> Result<Timestamp, Error> {
        self.timestamp.as_deref().map_or_else(|| Ok(Timestamp::now()), str::parse)
    }

    fn with_gaps(&self, context: Context) -> Context {
        if self.null_gaps { context.null_gaps() } else { context }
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
