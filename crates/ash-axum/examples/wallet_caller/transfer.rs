//! A transfer from Rust. `transfer.js` does the same in JavaScript.

use std::time::Duration;

use ash_client::{CallOptions, Client};
use serde_json::Value;

pub(crate) type Error = Box<dyn std::error::Error + Send + Sync>;

/// The time limit of one call.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(5);
const RETRIES: u32 = 9;

/// Gives the outcome. After an error it is still unknown: call again later, with the same key.
pub(crate) async fn transfer(
    client: &Client,
    api: &str,
    token: &str,
    order: &Value,
) -> Result<Value, Error> {
    let call = || async {
        let request = client.http().post(format!("{api}/api/transfers")).bearer_auth(token);
        let request = request.json(order).timeout(TIMEOUT);
        let response = client.send_with(&CallOptions::new().idempotent(), request).await?;
        match response.status().as_u16() {
            201 | 402 | 422 => Ok(response.json().await?),
            status => Err(format!("the wallet answered {status}").into()),
        }
    };
    for _ in 0..RETRIES {
        if let Ok(outcome) = call().await {
            return Ok(outcome);
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    call().await
}
