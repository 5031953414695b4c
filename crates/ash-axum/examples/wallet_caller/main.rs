//! Makes a transfer through the example `wallet`. Run it twice with one key, and it pays once.
//!
//! ```text
//! cargo run -p ash-axum --example wallet_caller -- alice bob 250 invoice-17
//! node crates/ash-axum/examples/wallet_caller/main.js alice bob 250 invoice-17
//! ```

mod transfer;

use clap::Parser;
use serde_json::json;

/// Makes a transfer, and prints its outcome.
#[derive(Parser)]
struct Arguments {
    from: String,
    to: String,
    cents: u32,
    /// Names this transfer, as an invoice number would
    key: String,
    #[arg(default_value = "http://127.0.0.1:3000")]
    api: String,
}

#[tokio::main]
async fn main() -> Result<(), transfer::Error> {
    let Arguments { from, to, cents, key, api } = Arguments::parse();
    // This workspace builds reqwest without a TLS provider. With reqwest's defaults, leave this out.
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is built already")]
    let _ = rustls::crypto::ring::default_provider().install_default();

    let client = ash_client::Client::new(reqwest::Client::builder())?;
    let order = json!({ "key": key, "to": to, "cents": cents });
    println!("{}", transfer::transfer(&client, &api, &from, &order).await?);
    Ok(())
}
