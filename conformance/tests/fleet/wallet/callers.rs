//! The example's two callers behind one face.

#[path = "../../../../crates/ash-axum/examples/wallet_caller/transfer.rs"]
mod in_rust;

use std::sync::Arc;

use ash_conformance::harness::Api;
use serde_json::{Value, json};

use crate::rig::{DriverProcess, Language, Write, rust_client};

pub(super) use in_rust::TIMEOUT;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Transfer {
    pub from: String,
    pub key: String,
    pub to: String,
    pub cents: i64,
}

impl Transfer {
    pub fn new(write: Write, from: &str, to: &str, cents: i64) -> Self {
        Self { from: from.into(), key: write.key(), to: to.into(), cents }
    }

    pub fn body(&self) -> Value {
        json!({ "key": self.key, "to": self.to, "cents": self.cents })
    }
}

/// Clones share their books.
#[derive(Clone)]
pub struct Callers {
    api: String,
    rust: ash_client::Client,
    node: Arc<DriverProcess>,
}

impl Callers {
    pub fn of(api: Api) -> Self {
        let node = DriverProcess::start(&mut DriverProcess::node("wallet-driver.js"));
        Self { api: api.url(""), rust: rust_client(), node: Arc::new(node) }
    }

    /// Asserts that the caller learns that the transfer was paid. Gives the balance that it is told.
    pub async fn pay(self, language: Language, transfer: Transfer) -> i64 {
        let (Self { api, rust, node }, token, order) = (self, &transfer.from, transfer.body());
        let ending: Result<Value, String> = match language {
            Language::Rust => {
                in_rust::transfer(&rust, &api, token, &order).await.map_err(|it| format!("{it:?}"))
            }
            Language::JavaScript => node.call(json!([api, token, order])).await,
        };
        match ending {
            Ok(told) if told["outcome"] == "paid" => told["balance"].as_i64().unwrap(),
            _ => panic!("{transfer:?} in {language:?} ended with {ending:?}"),
        }
    }
}
