//! All subcommands except `ash demo`.

mod doubt;
mod header_flags;
mod progress;
pub(crate) mod proof;
pub(crate) mod proxy;
pub(crate) mod request;
pub(crate) mod steps;

use ash_core::{Error, Scope};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use reqwest::header::HeaderValue;

use crate::output::Failure;

/// An HTTP client that does not decompress responses. That has to be explicit, because Cargo
/// enables reqwest's decompression for the whole build if any crate asks for it.
fn http_client() -> reqwest::ClientBuilder {
    reqwest::Client::builder().no_gzip().no_brotli().no_deflate().no_zstd()
}

/// The `Authorization` header for `USER:PASSWORD`.
fn basic_authorization(credentials: &[u8]) -> Result<HeaderValue, Failure> {
    let value = format!("Basic {}", STANDARD.encode(credentials));
    value.try_into().map_err(|error| Failure::internal(&error))
}

/// Parses `--scope`. Spaces around a name and extra commas are ignored.
fn parse_scope(fields: &[String]) -> Result<Scope, Error> {
    Scope::new(fields.iter().map(|field| field.trim()).filter(|field| !field.is_empty()))
}
