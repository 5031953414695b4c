//! What one greedy caller, or a crowd, costs the others on routes that keep answers. The server has
//! the memory store and the default limits. Linux only.

mod common;

use std::collections::VecDeque;
use std::io::Write;
use std::thread::sleep;
use std::time::{Duration, Instant};

use ash_conformance::harness::{Api, Call, Connection, Pages, ReferenceServer};
use ash_core::book::PAGES;
use common::memory;

const HANG_UPS: usize = 20_000;
const HANG_UPS_AT_ONCE: usize = 100;
/// Long enough for the server to start the handlers.
const BEFORE_HANGING_UP: Duration = Duration::from_millis(20);

/// Long enough for the default budget to fill, and for the first short-lived answers to expire.
const LOAD_LASTS: Duration = Duration::from_secs(45);
/// Our clients' longest pause before they resend.
const RESEND_AFTER: Duration = Duration::from_secs(2);
const CROWD: usize = 100;
const CROWD_RATE: u32 = 2000;
const QUIET_RATE: u32 = 20;

/// A user, who signs with the pages of one book after another.
struct Caller {
    name: String,
    api: Api,
    book: Option<Pages>,
    signed: u32,
}

impl Caller {
    fn new(name: impl ToString, api: Api) -> Self {
        Self { name: name.to_string(), api, book: None, signed: 0 }
    }

    fn sign(&mut self, call: Call) -> Call {
        let as_user = |call: Call| call.header("x-demo-user", &self.name);
        let page = self.signed % PAGES;
        if page == 0 {
            self.book = Some(Pages::fetch_with(self.api, &as_user(Pages::request())));
        }
        self.signed += 1;
        self.book.as_ref().expect("page 0 fetched it").sign(as_user(call), page)
    }

    /// A call whose response is 300 bytes of JSON.
    fn small_call(&mut self) -> Call {
        self.sign(Call::new("POST /api/echo").json(format!("\"{}\"", "x".repeat(298))))
    }
}

fn start(framework: &str) -> ReferenceServer {
    let args = ["--framework", framework, "--books", "--answers"];
    ReferenceServer::start(env!("CARGO_BIN_EXE_reference-server"), &args, &[])
}

/// One caller hangs up on handlers that take a minute, while another makes ordinary calls.
fn hang_ups(framework: &str) {
    let server = start(framework);
    let [mut greedy, mut other] = ["greedy", "other"].map(|name| Caller::new(name, server.api));
    let mut served = 0;
    for batch in 1..=HANG_UPS / HANG_UPS_AT_ONCE {
        let connections = [(); HANG_UPS_AT_ONCE].map(|()| {
            let mut connection = server.api.connect();
            let call = greedy.sign(Call::new("POST /api/work?ms=60000"));
            connection.0.write_all(&call.to_bytes()).unwrap();
            connection
        });
        sleep(BEFORE_HANGING_UP);
        drop(connections);
        served += usize::from(server.api.send(&other.small_call()).status == 200);

        let hang_ups = batch * HANG_UPS_AT_ONCE;
        if hang_ups.is_multiple_of(HANG_UPS / 5) {
            let resident = memory(server.process.id(), "VmRSS") as f64 / f64::from(1 << 20);
            println!(
                "{framework}: {hang_ups} hang-ups, {resident:.1} MiB, \
                 {served} of {batch} other calls served"
            );
        }
    }
}

/// The callers take turns at this total rate. Each call is sent again a little later, as if its
/// answer had been lost. Prints how many of those copies got the answer.
fn lose_every_answer(name: &str, callers: &mut [Caller], mut connection: Connection, rate: u32) {
    let (started, mut lost) = (Instant::now(), VecDeque::new());
    let (mut resent, mut recovered) = (0, 0);
    for made in 0..rate * LOAD_LASTS.as_secs() as u32 {
        sleep((Duration::from_secs(1) * made / rate).saturating_sub(started.elapsed()));
        let call = callers[made as usize % callers.len()].small_call();
        connection.send(&call).ok();
        lost.push_back((Instant::now(), call));
        while let Some((_, call)) = lost.pop_front_if(|(at, _)| at.elapsed() >= RESEND_AFTER) {
            resent += 1;
            recovered += usize::from(connection.send(&call).json().get("answer").is_some());
        }
    }
    println!("{name}: {recovered} of {resent} answers recovered in {:.0?}", started.elapsed());
}

fn beside_a_caller_that_goes_flat_out() {
    let server = start("axum");
    let (api, started) = (server.api, Instant::now());
    let flat_out = std::thread::spawn(move || {
        let (mut greedy, mut connection) = (Caller::new("greedy", api), api.connect());
        while started.elapsed() < LOAD_LASTS {
            connection.send(&greedy.small_call()).ok();
        }
        u64::from(greedy.signed) / LOAD_LASTS.as_secs()
    });
    lose_every_answer(
        "A quiet caller",
        &mut [Caller::new("quiet", api)],
        api.connect(),
        QUIET_RATE,
    );
    println!("Beside it, another made {} calls a second", flat_out.join().unwrap());
}

fn in_a_crowd() {
    let server = start("axum");
    let mut crowd: Vec<_> = (0..CROWD).map(|name| Caller::new(name, server.api)).collect();
    let name = format!("{CROWD} callers, at {CROWD_RATE} calls a second");
    lose_every_answer(&name, &mut crowd, server.api.connect(), CROWD_RATE);
}

fn main() {
    ["axum", "actix"].into_iter().for_each(hang_ups);
    beside_a_caller_that_goes_flat_out();
    in_a_crowd();
}
