//! The reference server under load on loopback: the protected route beside the open one.

#[path = "../common/mod.rs"]
mod common;
mod generator;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use ash_conformance::harness::{Call, MariaDb, Postgres, Redis, ReferenceServer, context};
use clap::Parser;
use common::medians;
use generator::{Exchange, Generator};

const PER_ROW: Duration = Duration::from_secs(20);
/// Rounds are short, so that a machine that changes speed slows both routes alike.
const MAX_REQUESTS: usize = 4000;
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
        let mut generator = Generator::connect(server.api.0, threads);
        let (started, mut rounds) = (Instant::now(), Vec::new());
        while started.elapsed() < PER_ROW {
            let issuing = generator.send(&asks);
            let signed: Vec<_> = issuing.0.iter().map(sign).collect();
            let [[open, open_p99, open_cpu], [protected, p99, cpu]] =
                [&unsigned, &signed].map(|requests| {
                    let (before, run) = (spent(), generator.send(requests));
                    [run.per_second(), run.p99_ms(), (spent() - before) / run.0.len() as f64]
                });
            let kept = 100.0 * protected / open;
            rounds.push([
                open,
                open_p99,
                open_cpu,
                protected,
                p99,
                cpu,
                kept,
                issuing.per_second(),
            ]);
        }
        let [open, open_p99, open_cpu, protected, p99, cpu, kept, issuing] = medians(&rounds);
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
    let threads = threads.map_or(1, NonZeroUsize::get);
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
