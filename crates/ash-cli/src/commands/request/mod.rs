//! `ash request`: curl for a protected API.

mod body;
mod cookies;
mod destination;
mod heads;
mod message;
mod multipart;
mod outcome;

use std::path::PathBuf;
use std::time::Duration;

use ash_client::{CallOptions, Client, Error, Receipt, V1HeaderNames};
use ash_core::headers;
use clap::Args;

use super::progress::{self, Progress};
use super::{doubt, parse_scope};
use crate::input::{self, BodyType};
use crate::output::{self, Exit, Failure, Report};
use destination::Destination;
use message::Message;
use outcome::Outcome;

#[derive(Args)]
pub(crate) struct Request {
    #[command(flatten)]
    message: Message,
    /// Print the response's status line and headers before its body
    #[arg(short = 'i', long)]
    include: bool,
    /// Show each request's head and the response's on standard error, with credentials hidden
    #[arg(short = 'v', long)]
    verbose: bool,
    /// Write the response to this file
    #[arg(short = 'o', long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Taken from curl commands, and ignored: there is no progress meter, and errors always show
    #[arg(short = 's', long, short_alias = 'S', alias = "show-error", hide = true)]
    silent: bool,
    /// Where contexts come from, relative to the URL. With {method}, {path} or {query} in it, it is
    /// fetched with GET
    #[arg(long, value_name = "URL", default_value = "/ash/context")]
    context_url: String,
    /// A context that was fetched elsewhere: its JSON, @FILE, or - for standard input
    #[arg(long, value_name = "JSON")]
    context: Option<String>,
    /// The only fields to cover [default: those that the context names]
    #[arg(long, value_delimiter = ',', value_name = "A,B")]
    scope: Option<Vec<String>>,
    /// Sign the array elements before a scoped one as null, as the upstream Node SDK does
    #[arg(long)]
    null_gaps: bool,
    /// The context of the request that this one follows
    #[arg(long, value_name = "ID", requires = "previous_proof")]
    previous_context_id: Option<String>,
    /// The proof of the request that this one follows
    #[arg(long, value_name = "HEX", requires = "previous_context_id")]
    previous_proof: Option<String>,
    /// The handler may safely run this call again, because it records a key from the body or the
    /// query. Retry, and sign anew, until there is an answer
    #[arg(long, conflicts_with_all = ["context", "previous_context_id"])]
    idempotent: bool,
    /// Also send x-ash-nonce, which servers built on the upstream SDKs demand
    #[arg(long)]
    upstream_server: bool,
    /// Use the older ASHv1, which covers neither the query nor a time
    #[arg(long, conflicts_with_all = ["scope", "null_gaps", "previous_proof"])]
    v1: bool,
    /// The ASHv1 header for the context's id
    #[arg(long, value_name = "NAME", requires = "v1", default_value = headers::CONTEXT_ID)]
    context_id_header: String,
    /// The ASHv1 header for the proof
    #[arg(long, value_name = "NAME", requires = "v1", default_value = headers::PROOF)]
    proof_header: String,
    /// How long each HTTP exchange may take
    #[arg(long, value_name = "SECONDS", default_value_t = 30)]
    timeout: u32,
    /// How long to try to fetch a lost answer, or to retry an idempotent call. 0 turns that off
    #[arg(long, value_name = "SECONDS", default_value_t = 15)]
    settle_within: u32,
}

impl Request {
    pub(crate) async fn run(self, as_json: bool) -> Result<Report, Failure> {
        let client = self.client()?;
        let context_is_piped = self.context.as_deref().is_some_and(input::is_standard_input);
        let request = self.message.build(client.http(), context_is_piped)?;
        let options = self.options()?;
        let file = self.output.as_deref().filter(|path| *path != "-");
        let file = file.map(Destination::open).transpose()?;

        let advice = self.advice(&self.message.method()?);
        let progress = Progress::default();
        let explain = |failure: Failure| {
            failure.or_in_context(progress.sent().context_id).with_advice(advice)
        };

        let response = match progress.follow(client.fetch_with(&options, request)).await {
            Ok(response) => response,
            Err(Error::NoContext { response, .. }) => *response,
            Err(error) => return Err(explain(error.into())),
        };
        if self.verbose {
            heads::show_response(&response);
        }
        let outcome = Outcome::read(response, self.include, file.is_some(), advice).await;
        let Outcome { mut report, complaint } = outcome.map_err(explain)?;
        if let Some(complaint) = complaint.filter(|_| !as_json) {
            output::remark(&complaint);
        }

        // The call has already run, so do not lose its response: if the file cannot be written,
        // print the response to standard output.
        match file.map(|file| file.write(&report.text)) {
            None => {}
            Some(Ok(())) => report.text.clear(),
            Some(Err(message)) => {
                output::remark(&format!("error: {message}"));
                report.exit = Exit::Internal;
            }
        }
        Ok(report)
    }

    /// The advice to print if the call fails but may have run. Reads need none.
    fn advice(&self, method: &reqwest::Method) -> Option<&'static str> {
        let advice = if self.idempotent {
            "it is idempotent, so run the same command again"
        } else {
            "sending it again may run it twice. For safe retries, give it a key that the handler \
             records, and pass --idempotent"
        };
        (!doubt::is_read(method)).then_some(advice)
    }

    fn client(&self) -> Result<Client, Failure> {
        let http = super::http_client().timeout(Duration::from_secs(self.timeout.into()));
        // The process ends after this one call, so a book would go unused.
        let mut client = Client::new(http)?.without_books();
        client = client.context_url(&self.context_url);
        client = client.settle_within(Duration::from_secs(self.settle_within.into()));
        let is_verbose = self.verbose;
        client = client.on_send(move |request| {
            progress::note_request(request);
            if is_verbose {
                heads::show_request(request);
            }
        });
        if self.upstream_server {
            client = client.for_upstream_server();
        }
        if self.null_gaps {
            client = client.null_gaps();
        }
        if self.v1 {
            client =
                client.weak_v1(V1HeaderNames::new(&self.context_id_header, &self.proof_header));
        }
        Ok(client)
    }

    fn options(&self) -> Result<CallOptions, Failure> {
        let mut options = CallOptions::new();
        if self.idempotent {
            options = options.idempotent();
        }
        if let (Some(id), Some(proof)) = (&self.previous_context_id, &self.previous_proof) {
            options = options.after(&Receipt::new(id.parse()?, proof.parse()?));
        }
        if let Some(fields) = &self.scope {
            options = options.scope(parse_scope(fields)?);
        }
        let Some(context) = &self.context else { return Ok(options) };

        // The JSON holds a nonce, so neither error below quotes it. serde's own error would.
        let json = ash_core::canonical::json(input::read(context, BodyType::Json)?)
            .map_err(|error| Failure::usage(format!("--context: {}", error.message())))?;
        let (options, needs) = if self.v1 {
            (serde_json::from_str(&json).map(|context| options.v1_context(context)), "a known mode")
        } else {
            (
                serde_json::from_str(&json).map(|context| options.context(context)),
                "a hexadecimal nonce",
            )
        };
        options.map_err(|_| {
            Failure::usage(format!(
                "--context must be the server's JSON, with a contextId and {needs}"
            ))
        })
    }
}
