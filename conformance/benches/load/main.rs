//! The reference server under load on loopback: the protected route beside the open one.

#[path = "../common/mod.rs"]
mod common;
mod generator;

use std::num::NonZeroUsize;
use std::path::PathBuf;

use ash_conformance::harness::{Call, MariaDb, Postgres, Redis, ReferenceServer, context};
use clap::Parser;
use common::median;
use generator::{CONNECTIONS, Exchange, drive};

const ROUNDS: usize = 21;
const MAX_REQUESTS: usize = 50_000;
const MAX_PREPARED_BYTES: usize = 200_000_000;

#[derive(Parser)]
struct Options {
    /// The stores to start and measure
    #[arg(long, value_delimiter = ',', default_value = "memory,redis,postgres,mysql,sqlite")]
    #[arg(value_parser = ["memory", "redis", "postgres", "mysql", "sqlite"])]
    stores: Vec<String>,
    /// The load generator's threads [default: one for each core]
    #[arg(long)]
    threads: Option<NonZeroUsize>,
    /// The JSON body [default: a generated order]
    file: Option<PathBuf>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

/// The processor time of a process's threads so far, in µs. Only Linux tells it.
fn processor_time(process: u32) -> Option<f64> {
    let nanoseconds = |thread: std::fs::DirEntry| {
        let statistics = std::fs::read_to_string(thread.path().join("schedstat")).ok()?;
        statistics.split(' ').next()?.parse::<f64>().ok()
    };
    let threads = std::fs::read_dir(format!("/proc/{process}/task")).ok()?;
    Some(threads.flatten().filter_map(nanoseconds).sum::<f64>() / 1e3)
}

fn measure(store: &str, url: &str, body: &[u8], threads: usize) {
    let (call, count) =
        (Call::new("POST /api/echo").json(body), MAX_REQUESTS.min(MAX_PREPARED_BYTES / body.len()));
    let asks = vec![call.context_request().to_bytes(); count];
    let unsigned = vec![call.clone().target("/open/echo").to_bytes(); count];
    let sign = |issued: &Exchange| {
        call.clone().signed(&context(&serde_json::from_slice(&issued.body).unwrap())).to_bytes()
    };
    for framework in ["axum", "actix"] {
        let binary = env!("CARGO_BIN_EXE_reference-server");
        let server =
            ReferenceServer::start(binary, &["--framework", framework, "--store", url], &[]);
        let spent = || processor_time(server.process.id()).unwrap_or(f64::NAN);
        let route = |requests: &[Vec<u8>]| {
            let (before, run) = (spent(), drive(server.api.0, requests, threads));
            [run.per_second(), run.p99_ms(), (spent() - before) / run.0.len() as f64]
        };
        let round = |_| {
            let issuing = drive(server.api.0, &asks, threads);
            let signed: Vec<_> = issuing.0.iter().map(sign).collect();
            let (open, protected) = (route(&unsigned), route(&signed));
            [&open[..], &protected, &[100.0 * protected[0] / open[0], issuing.per_second()]]
                .concat()
        };
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
        let [open, open_p99, open_cpu, protected, p99, cpu, kept, issuing] =
            std::array::from_fn(|column| {
                median(rounds.iter().map(|round| round[column]).collect())
            });
        println!(
            "| {store} | {framework} | {open:.0} | {open_p99:.2} | {open_cpu:.1} \
             | {protected:.0} | {p99:.2} | {cpu:.1} | {kept:.0}% | {issuing:.0} |"
        );
    }
}

fn main() {
    let Options { stores, threads, file, .. } = Options::parse();
    let body = file.map_or_else(|| common::ORDER.into(), |file| common::read(&file));
    let threads = threads.or(std::thread::available_parallelism().ok());
    let threads = threads.map_or(1, NonZeroUsize::get).min(CONNECTIONS);
    println!(
        "| Store | Adapter | Open /s | p99 ms | CPU µs | Protected /s | p99 ms | CPU µs | Kept | Issued /s |\n\
         |---|---|--:|--:|--:|--:|--:|--:|--:|--:|"
    );
    for store in &stores {
        let measure = |url: &str| measure(store, url, &body, threads);
        match store.as_str() {
            "redis" => measure(&Redis::start("").url()),
            "postgres" => measure(&Postgres::start().url()),
            "mysql" => measure(&MariaDb::start().url()),
            "sqlite" => {
                let folder = tempfile::tempdir().unwrap();
                measure(&format!("sqlite://{}/ash.db", folder.path().display()));
            }
            _ => measure("memory"),
        }
    }
}
