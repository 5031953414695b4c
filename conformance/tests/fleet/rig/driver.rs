//! Calls through the Rust client, as `driver.js` does through the JavaScript module.
//!
//! The tests use this file as a module. `.ci/released` also builds it as a program on a past
//! release's client, so it must use nothing newer than that release.

use std::collections::HashMap;
use std::time::Duration;

use ash_client::{Client, Delivery, may_have_run};
use serde::{Deserialize, Serialize};

/// One call to make.
#[derive(Deserialize, Serialize)]
pub struct Order {
    /// Orders with the same number share their books.
    pub client: usize,
    /// The settings of that client.
    pub options: Options,
    /// The URL to post to.
    pub url: String,
    /// The request's headers.
    pub headers: HashMap<String, String>,
    /// The request's body.
    pub body: String,
}

/// A client's settings, under the module's names.
#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Options {
    /// Whether it asks for books.
    pub books: bool,
    /// In milliseconds.
    pub settle_within: u64,
    /// The path of the context route.
    pub context_url: String,
}

/// What a client told its caller.
#[derive(Debug, Deserialize, Serialize)]
#[serde(tag = "kind", rename_all = "camelCase", rename_all_fields = "camelCase")]
#[allow(missing_docs, reason = "each variant describes its fields")]
pub enum Ending {
    /// The handler's response. `run` is its header `x-run`.
    Answered { status: u16, run: String, body: String, is_replayed: bool },
    /// Any other response, or an error, which has no status.
    Failed { status: Option<u16>, detail: String, may_have_run: bool },
}

/// A client for loopback, with the default settings.
pub fn rust_client() -> Client {
    ash_conformance::harness::install_tls();
    // To load the system's certificates would take longer than all of a client's calls.
    Client::new(reqwest::Client::builder().no_proxy().tls_certs_only([])).unwrap()
}

impl Options {
    /// A new client with these settings.
    pub fn client(&self) -> Client {
        let client = rust_client()
            .settle_within(Duration::from_millis(self.settle_within))
            .context_url(&self.context_url);
        if self.books { client } else { client.without_books() }
    }
}

impl Order {
    /// Makes the call.
    pub async fn send(self, client: &Client) -> Ending {
        let headers = (&self.headers).try_into().unwrap();
        let request = client.http().post(self.url).headers(headers).body(self.body);
        let outcome = client.fetch(request).await;

        let may_have_run = may_have_run(&outcome);
        let failed = |status, detail| Ending::Failed { status, detail, may_have_run };
        let response = match outcome {
            Ok(response) => response,
            Err(error) => return failed(None, format!("{error:?}")),
        };
        let status = response.status().as_u16();
        let run = response.headers().get("x-run").map(|run| run.to_str().unwrap().to_owned());
        let is_replayed = Delivery::of(&response).is_some_and(Delivery::is_replayed);
        match (run, response.text().await) {
            (Some(run), Ok(body)) => Ending::Answered { status, run, body, is_replayed },
            (None, Ok(body)) => failed(Some(status), body),
            (_, Err(error)) => failed(Some(status), format!("{error:?}")),
        }
    }
}

/// Each line of the input is `[id, order]`, and each line of the output is `[id, ending]`.
#[allow(dead_code, reason = "only the program has a use for it")]
fn main() {
    let (runtime, mut clients) = (tokio::runtime::Runtime::new().unwrap(), HashMap::new());
    println!("ready");
    for line in std::io::stdin().lines() {
        let (id, order): (u64, Order) = serde_json::from_str(&line.unwrap()).unwrap();
        let client = clients.entry(order.client).or_insert_with(|| order.options.client()).clone();
        runtime.spawn(async move {
            let ending = order.send(&client).await;
            println!("{}", serde_json::json!([id, ending]));
        });
    }
}
