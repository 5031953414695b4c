//! The reference server under load on loopback: the protected route beside the open one.

mod common;

use std::cell::RefCell;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use ash_conformance::harness::{Api, Call, MariaDb, Postgres, Redis, ReferenceServer, context};
use clap::Parser;
use common::median;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

const CONNECTIONS: usize = 32;
const ROUNDS: usize = 21;
const ROUND: Duration = Duration::from_millis(300);
const MAX_REQUESTS: usize = 50_000;
const MAX_PREPARED_BYTES: usize = 200_000_000;

#[derive(Parser)]
struct Options {
    /// The stores to start and measure
    #[arg(long, value_delimiter = ',', default_value = "memory,redis,postgres,mysql,sqlite")]
    #[arg(value_parser = ["memory", "redis", "postgres", "mysql", "sqlite"])]
    stores: Vec<String>,
    /// The JSON body [default: a generated order]
    file: Option<PathBuf>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Default)]
struct Run {
    latencies: Vec<f64>,
    bodies: Vec<Vec<u8>>,
    per_second: f64,
}

impl Run {
    fn p99_ms(&self) -> f64 {
        self.latencies[self.latencies.len() * 99 / 100] * 1e3
    }
}

/// Reads one response, which must be a 200, and gives its body.
async fn receive<'a>(socket: &mut TcpStream, buffer: &'a mut Vec<u8>) -> &'a [u8] {
    buffer.clear();
    loop {
        assert!(socket.read_buf(buffer).await.unwrap() > 0, "the server closed the connection");
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut response = httparse::Response::new(&mut headers);
        let httparse::Status::Complete(head) = response.parse(buffer).unwrap() else { continue };
        assert_eq!(response.code, Some(200), "{}", String::from_utf8_lossy(buffer));
        let length =
            response.headers.iter().find(|header| header.name == "content-length").unwrap().value;
        if buffer.len() >= head + str::from_utf8(length).unwrap().parse::<usize>().unwrap() {
            return &buffer[head..];
        }
    }
}

/// Sends prepared requests on kept-alive connections, until they or the round run out.
async fn drive(api: Api, requests: &[Vec<u8>]) -> Run {
    let connect = (0..CONNECTIONS).map(|_| TcpStream::connect(api.0));
    let sockets = futures_util::future::try_join_all(connect).await.unwrap();
    let (queue, run, started) =
        (RefCell::new(requests.iter()), RefCell::new(Run::default()), Instant::now());
    let next = || queue.borrow_mut().next().filter(|_| started.elapsed() < ROUND);
    let client = async |mut socket: TcpStream| {
        socket.set_nodelay(true).unwrap();
        let mut buffer = Vec::with_capacity(4096);
        while let Some(request) = next() {
            let sent = Instant::now();
            socket.write_all(request).await.unwrap();
            let body = receive(&mut socket, &mut buffer).await.to_vec();
            run.borrow_mut().latencies.push(sent.elapsed().as_secs_f64());
            run.borrow_mut().bodies.push(body);
        }
    };
    futures_util::future::join_all(sockets.into_iter().map(client)).await;

    let mut run = run.into_inner();
    run.per_second = run.latencies.len() as f64 / started.elapsed().as_secs_f64();
    run.latencies.sort_by(f64::total_cmp);
    run
}

async fn measure(store: &str, url: &str, body: &[u8]) {
    let (call, count) =
        (Call::new("POST /api/echo").json(body), MAX_REQUESTS.min(MAX_PREPARED_BYTES / body.len()));
    let asks = vec![call.context_request().to_bytes(); count];
    let unsigned = vec![call.clone().target("/open/echo").to_bytes(); count];
    for framework in ["axum", "actix"] {
        let binary = env!("CARGO_BIN_EXE_reference-server");
        let server =
            ReferenceServer::start(binary, &["--framework", framework, "--store", url], &[]);
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            let issuing = drive(server.api, &asks).await;
            let sign = |issued: &Vec<u8>| {
                call.clone().signed(&context(&serde_json::from_slice(issued).unwrap())).to_bytes()
            };
            let signed: Vec<_> = issuing.bodies.iter().map(sign).collect();
            let (open, protected) =
                (drive(server.api, &unsigned).await, drive(server.api, &signed).await);
            rounds.push([
                open.per_second,
                open.p99_ms(),
                protected.per_second,
                protected.p99_ms(),
                100.0 * protected.per_second / open.per_second,
                issuing.per_second,
            ]);
        }
        let [open, open_p99, protected, p99, kept, issuing] = std::array::from_fn(|column| {
            median(rounds.iter().map(|round| round[column]).collect())
        });
        println!(
            "| {store} | {framework} | {open:.0} | {open_p99:.2} | {protected:.0} | {p99:.2} | {kept:.0}% | {issuing:.0} |"
        );
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let options = Options::parse();
    let body = options.file.map_or_else(|| common::ORDER.into(), |file| common::read(&file));
    println!(
        "| Store | Adapter | Open /s | p99 ms | Protected /s | p99 ms | Kept | Issued /s |\n|---|---|--:|--:|--:|--:|--:|--:|"
    );
    for store in &options.stores {
        match store.as_str() {
            "redis" => measure(store, &Redis::start("").url(), &body).await,
            "postgres" => measure(store, &Postgres::start().url(), &body).await,
            "mysql" => measure(store, &MariaDb::start().url(), &body).await,
            "sqlite" => {
                let folder = tempfile::tempdir().unwrap();
                measure(store, &format!("sqlite://{}/ash.db", folder.path().display()), &body)
                    .await;
            }
            _ => measure(store, "memory", &body).await,
        }
    }
}
