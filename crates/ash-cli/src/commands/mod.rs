//! The subcommands, but for the demo.

pub(crate) mod proof;
pub(crate) mod request;
pub(crate) mod steps;

use ash_core::{ContextId, Error, Nonce};
use clap::Args;

/// The flags that name a context.
#[derive(Args)]
pub(crate) struct ContextArgs {
    /// The context's nonce. The variable keeps it out of the process list
    #[arg(long, env = "ASH_NONCE", hide_env_values = true, value_name = "HEX")]
    nonce: String,
    /// The context's id
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    context_id: String,
}

impl ContextArgs {
    fn parse(&self) -> Result<(Nonce, ContextId), Error> {
        Ok((self.nonce.trim().parse()?, self.context_id.trim().parse()?))
    }
}
