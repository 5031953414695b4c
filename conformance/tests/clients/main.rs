//! ash-client against scripted servers, and against real ones across a bad network.

mod bodies;
mod breaks;
mod conversations;
mod debug;
mod layers;
mod matrix;
mod model;
mod network;
mod recipe;
mod relay;
mod scripted;
mod spelling;
mod transports;
mod vectors;

use ash_client::Client;

fn client() -> Client {
    ash_conformance::harness::install_tls();
    Client::new(reqwest::Client::builder().no_proxy()).unwrap()
}

/// Serves on a free port for as long as the runtime lives, and gives the origin.
async fn serve(app: axum::Router) -> String {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(ash_conformance::reference::axum::serve(app, listener));
    origin
}

fn cases<T: serde::de::DeserializeOwned>(name: &str) -> Vec<T> {
    let file =
        ash_conformance::harness::repository().join(format!("conformance/vectors/{name}.json"));
    let cases: Vec<T> = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
    assert!(!cases.is_empty());
    cases
}
