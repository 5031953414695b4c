//! Other people's software against the reference server, on both adapters: their clients, and the
//! tools that describe an API.

mod charsets;
mod described_apis;
mod older_sdks;
mod openapi;
mod own_client;

use ash_conformance::harness::{Api, Call, ReferenceServer};

/// Runs a test against a reference server with these flags, once for each adapter.
fn on_both_adapters(flags: &[&str], test: impl Fn(Api)) {
    for framework in ["axum", "actix"] {
        println!("on {framework}");
        let args = [&["--framework", framework], flags].concat();
        let server = ReferenceServer::start(env!("CARGO_BIN_EXE_reference-server"), &args, &[]);
        test(server.api);
    }
}

fn echo() -> Call {
    Call::new("POST /api/echo").json(r#"{"amount":5}"#)
}
