//! What `ash proxy` adds to a lone call on loopback, and its memory over a soak. Linux only.
//!
//! It runs the `ash` of the same profile, so build that first: `cargo build --release --bin ash`.

mod common;

use std::time::{Duration, Instant};

use ash_conformance::harness::{Api, Call, ReferenceServer, SigningProxy, install_tls};
use clap::Parser;
use common::{ORDER, memory};

const SERVER: &str = env!("CARGO_BIN_EXE_reference-server");
const CALLS: usize = 2000;

const SOAK_CALLERS: u32 = 8;
/// Calls a second, of all callers together.
const SOAK_RATE: u32 = 1000;
const SOAK_READINGS: u32 = 10;

#[derive(Parser)]
struct Options {
    /// How long to soak the proxy. 0 leaves that out
    #[arg(long, value_name = "SECONDS", default_value_t = 120)]
    soak: u32,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

/// The three kinds of call take turns on lasting connections, so that they meet the same noise.
#[tokio::main(flavor = "current_thread")]
async fn lone_calls(server: Api, proxy: Api) {
    let client = ash_client::Client::new(reqwest::Client::builder().no_proxy()).unwrap();
    let mut kinds = [
        ("Straight to an unprotected route", server.url("/open/echo"), false, Vec::new()),
        ("Signed by the Rust client", server.url("/api/echo"), true, Vec::new()),
        ("Through the proxy", proxy.url("/api/echo"), false, Vec::new()),
    ];
    for _ in 0..CALLS {
        for (_, url, signs, times) in &mut kinds {
            let started = Instant::now();
            let request = client.http().post(&*url).header("content-type", "application/json");
            let request = request.body(ORDER);
            let response = match signs {
                true => client.send(request).await.unwrap(),
                false => request.send().await.unwrap(),
            };
            assert_eq!(response.text().await.unwrap(), ORDER);
            times.push(started.elapsed().as_secs_f64() * 1e3);
        }
    }

    println!("| Call | Median of {CALLS} | 99th percentile | Median against unprotected |");
    println!("|---|--:|--:|--:|");
    let mut unprotected = None;
    for (name, _, _, mut times) in kinds {
        times.sort_by(f64::total_cmp);
        let (median, slow) = (times[CALLS / 2], times[CALLS * 99 / 100]);
        let extra = median - *unprotected.get_or_insert(median);
        println!("| {name} | {median:.3} ms | {slow:.3} ms | {extra:+.3} ms |");
    }
}

/// One caller of the soak, which gives the number of its calls. Of each hundred, five come from
/// users never seen before, one has a 1 MiB response, one cannot be signed, and one hangs up.
fn soak_caller(proxy: Api, caller: u32, end: Instant) -> u32 {
    let pause = Duration::from_secs(SOAK_CALLERS.into()) / SOAK_RATE;
    let (start, mut connection, mut calls) = (Instant::now(), proxy.connect(), 0);
    while Instant::now() < end {
        let user = if calls % 20 == 0 { format!("{caller}-{calls}") } else { caller.to_string() };
        let call = |line| Call::new(line).header("authorization", &format!("Bearer {user}"));
        match calls % 100 {
            1 => assert_eq!(connection.send(&call("GET /api/work?bytes=1048576")).status, 201),
            2 => assert_eq!(connection.send(&call("POST /api/echo").json("{")).status, 484),
            3 => hang_up(proxy, &call("POST /api/work?ms=50")),
            _ => assert_eq!(connection.send(&call("POST /api/echo").json(ORDER)).text(), ORDER),
        }
        calls += 1;
        std::thread::sleep((start + pause * calls).saturating_duration_since(Instant::now()));
    }
    calls
}

/// Leaves while the handler is running.
fn hang_up(proxy: Api, call: &Call) {
    let mut connection = std::net::TcpStream::connect(proxy.0).unwrap();
    std::io::Write::write_all(&mut connection, &call.to_bytes()).unwrap();
    std::thread::sleep(Duration::from_millis(5));
}

fn soak(proxy: &SigningProxy, length: Duration) {
    let (api, id, start) = (proxy.api, proxy.process.id(), Instant::now());
    let start_caller =
        |caller| std::thread::spawn(move || soak_caller(api, caller, start + length));
    let callers: Vec<_> = (0..SOAK_CALLERS).map(start_caller).collect();

    println!("\n| Seconds | Resident memory | Open files |\n|--:|--:|--:|");
    for reading in 0..=SOAK_READINGS {
        let due = length * reading / SOAK_READINGS;
        std::thread::sleep(due.saturating_sub(start.elapsed()));
        let mib = memory(id, "VmRSS") as f64 / (1024.0 * 1024.0);
        let files = std::fs::read_dir(format!("/proc/{id}/fd")).unwrap().count();
        println!("| {} | {mib:.1} MiB | {files} |", due.as_secs());
    }
    let calls: u32 = callers.into_iter().map(|caller| caller.join().unwrap()).sum();
    println!("\n{calls} calls");
}

fn main() {
    let options = Options::parse();
    install_tls();
    let server = ReferenceServer::start(SERVER, &["--books", "--answers"], &[]);
    let proxy = SigningProxy::start(SERVER, server.api, &[]);
    lone_calls(server.api, proxy.api);
    if options.soak > 0 {
        soak(&proxy, Duration::from_secs(options.soak.into()));
    }
}
