//! Resident memory: for each context, for a large body, and over a soak. Linux only.

mod common;

use std::time::{Duration, Instant};

use ash_axum::{Ash, Draft, MemoryStore};
use ash_conformance::harness::{Call, ReferenceServer};
use ash_core::limits::MAX_BODY_BYTES;
use clap::Parser;
use common::{ORDER, PAST_A_LIMIT, SHAPES, memory};

const BINARY: &str = env!("CARGO_BIN_EXE_reference-server");
const CONTEXTS: usize = 1_000_000;
const SOAK_RATE: u32 = 2000;

#[derive(Parser)]
struct Options {
    /// Only soak a server for this long
    #[arg(long, value_name = "MINUTES")]
    soak: Option<u32>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[tokio::main(flavor = "current_thread")]
async fn contexts() {
    let (ash, before) = (Ash::new(MemoryStore::new()), memory(std::process::id(), "VmRSS"));
    for order in 0..CONTEXTS {
        ash.issue(Draft::new("PUT", &format!("/api/orders/{order}")).unwrap()).await.unwrap();
    }
    println!(
        "{} bytes for each of {CONTEXTS} contexts\n",
        (memory(std::process::id(), "VmRSS") - before) / CONTEXTS
    );
}

/// The peak that one request adds to a new server, the body itself included.
fn bodies() {
    println!("| 10 MiB body | axum | actix-web |\n|---|--:|--:|");
    let shapes = SHAPES
        .iter()
        .map(|shape| (shape, 200))
        .chain(PAST_A_LIMIT.iter().map(|shape| (shape, 484)));
    for ((name, make), status) in shapes {
        let call = Call::new("POST /api/echo").json(make(MAX_BODY_BYTES));
        let [axum, actix] = ["axum", "actix"].map(|framework| {
            let server = ReferenceServer::start(
                BINARY,
                &["--framework", framework, "--mode", "minimal"],
                &[],
            );
            let signed = match status {
                200 => server.api.sign(call.clone()),
                _ => server.api.sign(call.clone().body("")).body(&call.body),
            };
            let before = memory(server.process.id(), "VmRSS");
            assert_eq!(server.api.send(&signed).status, status);
            (memory(server.process.id(), "VmHWM") - before) as f64 / MAX_BODY_BYTES as f64
        });
        println!("| {name} | {axum:.1} × | {actix:.1} × |");
    }
}

/// Issues at a steady rate. Every other context is spent, and the rest expire.
fn soak(minutes: u32) {
    let server =
        ReferenceServer::start(BINARY, &["--ttl", "10"], &[("ASH_RATE_LIMIT_MAX", "1000000")]);
    let (call, mut connection) = (Call::new("POST /api/echo").json(ORDER), server.api.connect());
    let started = Instant::now();
    for issued in 1..=minutes * 60 * SOAK_RATE {
        let context = connection.send(&call.context_request()).context();
        if issued % 2 == 0 {
            connection.send(&call.clone().signed(&context)).ok();
        }
        std::thread::sleep(
            (Duration::from_secs(1) * issued / SOAK_RATE).saturating_sub(started.elapsed()),
        );
        if issued % (60 * SOAK_RATE) == 0 {
            let resident = memory(server.process.id(), "VmRSS") as f64 / f64::from(1 << 20);
            println!(
                "{:4.0} s {issued:8} contexts {resident:6.1} MiB",
                started.elapsed().as_secs_f64()
            );
        }
    }
}

fn main() {
    match Options::parse().soak {
        Some(minutes) => soak(minutes),
        None => {
            contexts();
            bodies();
        }
    }
}
