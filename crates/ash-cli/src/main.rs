//! The `ash` command.

mod commands;
mod demo;
mod failure;
mod input;
mod output;

use std::process::ExitCode;

use clap::{ArgAction, CommandFactory, Parser, Subcommand};
use serde_json::json;

use commands::{proof, proxy, request, steps};
use output::{Failure, Report};

const AFTER_HELP: &str = "Exit codes: 0 success, 1 invalid proof or refused request, 2 usage or bad input, 3 internal error";

/// Builds, verifies and explains ASH proofs, and calls protected APIs.
#[derive(Parser)]
#[command(name = "ash", version, after_help = AFTER_HELP)]
#[command(args_override_self = true, disable_version_flag = true)]
struct Cli {
    /// Print version
    #[arg(short = 'V', visible_short_alias = 'v', long, action = ArgAction::Version)]
    version: (),
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Sign a request
    Build(proof::Build),
    /// Check a request's proof
    Verify(proof::Verify),
    /// Build or verify, showing each step
    #[command(subcommand)]
    Inspect(proof::Inspect),
    /// Hash a body, a scope or a proof
    #[command(subcommand)]
    Hash(steps::Hash),
    /// Derive the client secret
    Derive(steps::Derive),
    /// Print a canonical form
    #[command(subcommand)]
    Canonicalize(steps::Canonicalize),
    /// Fetch a context, sign a request and send it
    Request(Box<request::Request>),
    /// Sign the requests of any program, and pass them on to one API
    Proxy(proxy::Proxy),
    /// Start a protected API and show requests being accepted and refused
    Demo(demo::Demo),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Print the version
    Version,
}

impl Command {
    fn run(self, json: bool) -> Result<Report, Failure> {
        match self {
            Self::Build(command) => command.run(),
            Self::Verify(command) => command.run(),
            Self::Inspect(proof::Inspect::Build(command)) => command.inspect(json),
            Self::Inspect(proof::Inspect::Verify(command)) => command.inspect(),
            Self::Hash(command) => command.run(),
            Self::Derive(command) => command.run(),
            Self::Canonicalize(command) => command.run(),
            Self::Request(command) => block_on(command.run(json)),
            Self::Proxy(command) => block_on(command.run(json)),
            Self::Demo(command) => block_on(command.run(json)),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "ash", &mut script);
                Ok(Report::value("script", String::from_utf8_lossy(&script).trim_end()))
            }
            Self::Version => {
                let version = env!("CARGO_PKG_VERSION");
                Ok(Report::new(
                    format!("ash {version}\n"),
                    json!({ "name": "ash", "version": version }),
                ))
            }
        }
    }
}

fn block_on(command: impl Future<Output = Result<Report, Failure>>) -> Result<Report, Failure> {
    // This fails only if a provider is installed already.
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is built already")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    tokio::runtime::Runtime::new().map_err(|error| Failure::internal(&error))?.block_on(command)
}

fn main() -> ExitCode {
    match Cli::try_parse() {
        Ok(Cli { json, command, .. }) => output::finish(command.run(json), json),
        Err(error) if error.use_stderr() && std::env::args_os().any(|arg| arg == "--json") => {
            let text = error.to_string();
            let cause = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
            let words: Vec<_> = cause.split_whitespace().collect();
            output::finish(Err(Failure::usage(words.join(" "))), true)
        }
        Err(error) => error.exit(),
    }
}
