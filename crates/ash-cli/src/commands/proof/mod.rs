//! `ash build`, `ash verify` and `ash inspect`.

mod build;
mod trace;
mod verify;

use ash_core::{Binding, ChainHash, Context, ContextId, Error, Mode, Nonce, Request, Scope, v1};
use clap::{Args, Subcommand};

use super::parse_scope;
use crate::input::{self, BodyType};
use crate::output::Failure;
pub(crate) use build::Build;
pub(crate) use verify::Verify;

#[derive(Subcommand)]
pub(crate) enum Inspect {
    /// Sign a request, showing each step
    Build(Build),
    /// Check a request's proof, showing each step
    Verify(Verify),
}

#[derive(Args)]
struct RequestArgs {
    /// The context's nonce. The variable keeps it out of the process list
    #[arg(long, env = "ASH_NONCE", hide_env_values = true, value_name = "HEX")]
    #[arg(required_unless_present = "v1", allow_hyphen_values = true)]
    nonce: Option<String>,
    /// The context's id
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    context_id: String,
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
    /// Use the older ASHv1, which covers neither the query nor a time. The nonce is optional
    #[arg(long, conflicts_with_all = ["scope", "previous_proof", "timestamp"])]
    v1: bool,
}

impl RequestArgs {
    fn read_body(&self) -> Result<Vec<u8>, Failure> {
        input::read(&self.body, self.body_type)
    }

    fn request<'a>(&'a self, body: &'a [u8]) -> Request<'a> {
        let query = self.query.trim();
        let request =
            Request::new(&self.method, self.path.trim()).body(self.body_type.kind().with(body));
        request.query(query.strip_prefix('?').unwrap_or(query))
    }

    fn nonce_text(&self) -> &str {
        self.nonce.as_deref().unwrap_or_default().trim()
    }

    fn nonce(&self) -> Result<Nonce, Error> {
        self.nonce_text().parse()
    }

    fn context_id(&self) -> Result<ContextId, Error> {
        self.context_id.trim().parse()
    }

    fn scope(&self) -> Result<Scope, Error> {
        parse_scope(&self.scope)
    }

    fn previous(&self) -> Result<Option<ChainHash>, Error> {
        let proof = self.previous_proof.as_deref().map(str::trim);
        proof.filter(|proof| !proof.is_empty()).map(ChainHash::of).transpose()
    }

    fn context(&self, request: &Request<'_>) -> Result<Context, Error> {
        context(request, self.nonce()?, self.context_id()?, self.scope()?, self.previous()?)
    }

    fn v1_context(&self, request: &Request<'_>, mode: Mode) -> Result<v1::Context, Error> {
        let nonce = Some(self.nonce_text()).filter(|nonce| !nonce.is_empty());
        let (nonce, endpoint) = (nonce.map(str::parse).transpose()?, request.query("").binding()?);
        v1::Context::with_text_nonce(self.context_id()?, nonce, &endpoint, mode)
    }

    fn refuse_v1_trace(&self) -> Result<(), Failure> {
        if self.v1 {
            let message = "an ASHv1 proof is one hash, with no steps to show; use build or verify";
            return Err(Failure::usage(message.to_owned()));
        }
        Ok(())
    }
}

fn context(
    request: &Request<'_>,
    nonce: Nonce,
    id: ContextId,
    scope: Scope,
    previous: Option<ChainHash>,
) -> Result<Context, Error> {
    // If the endpoint is malformed, use a placeholder. Signing or verifying then fails at the
    // `normalize_binding` step, where a trace shows the error.
    let binding = request.binding().or_else(|_| Binding::verbatim("invalid"))?;
    let context = Context::new(id, nonce, binding).required_scope(scope);
    Ok(match previous {
        Some(previous) => context.after(previous),
        None => context,
    })
}
