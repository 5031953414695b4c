//! How the reference server comes through a spike of calls, and through a stall of its store.
//!
//! Calls arrive on a schedule, from the JavaScript module with its default settings. The server has
//! books and keeps answers, so the clients resend for 15 seconds. It needs Linux, Node and `cc`.

mod calls;
mod chart;
#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code, reason = "the tests use the rest")]
#[path = "../../tests/stores/sql/database.rs"]
mod database;
mod stores;

use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use ash_conformance::harness::{ReferenceServer, repository};
use calls::{Calls, Outcome, Phase};
use clap::{Parser, ValueEnum};
use stores::{Kind, Limit, Servers, Store};

/// The seconds before the spike or stall, and its length.
const BEFORE: u32 = 3;
const TROUBLE: u32 = 6;
/// The last seconds of a spike, over which its rate of success is taken.
const END_OF_SPIKE: u32 = 3;

/// How long the clients resend. The calls of a run's last seconds may not have ended.
const SETTLING: u32 = 15;
/// Runs start this far apart, so that their spikes do not compete for the processor.
const STAGGER: Duration = Duration::from_secs(8);

const STALL_RATE: f64 = 40.0;
/// Long enough for the calls of the stall to end.
const AFTER_STALL: u32 = SETTLING + 1;

#[derive(Parser)]
struct Options {
    /// The stores to start and measure
    #[arg(long, value_delimiter = ',', default_value = "postgres,mariadb,sqlite,redis")]
    stores: Vec<Kind>,
    /// The calls a second that each store is limited to. Half of that is the normal load.
    ///
    /// Below 50, the result depends on evenly spaced calls. A store's first window is 64
    /// operations, and if a busy machine delivers that many at once, they time out.
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u32).range(10..=500))]
    capacity: u32,
    /// The spikes, as multiples of the capacity
    #[arg(long, value_delimiter = ',', default_value = "3,10")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=50))]
    spikes: Vec<u32>,
    /// How many seconds of normal load follow a spike
    #[arg(long, default_value_t = 35, value_parser = clap::value_parser!(u32).range(16..=120))]
    after: u32,
    /// How the calls are signed
    #[arg(long, default_value = "books")]
    with: Way,
    /// Leave out the stalls
    #[arg(long)]
    no_stalls: bool,
    /// The previous release's ash.js, to run against today's server
    #[arg(long, value_name = "FILE")]
    old_module: Option<PathBuf>,
    /// The previous release's reference-server, to run with its own module
    #[arg(long, value_name = "FILE", requires = "old_module")]
    old_server: Option<PathBuf>,
    /// How many runs go on side by side
    #[arg(long, default_value_t = 6, value_parser = clap::value_parser!(u32).range(1..=16))]
    at_once: u32,
    /// Where to write the spikes as an SVG chart
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

impl Options {
    fn pairings(&self) -> Vec<Pairing> {
        let old_clients = self.old_module.as_ref().map(|_| Pairing::OldClients);
        let old = self.old_server.as_ref().map(|_| Pairing::Old);
        [Some(Pairing::Current), old_clients, old].into_iter().flatten().collect()
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Way {
    Books,
    Contexts,
}

/// Which server meets which clients.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Pairing {
    Current,
    OldClients,
    Old,
}

impl Pairing {
    fn label(self) -> &'static str {
        match self {
            Self::Current => "this release",
            Self::OldClients => "with the previous clients",
            Self::Old => "the previous release",
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Trouble {
    /// This many times the store's capacity.
    Spike(u32),
    Stall,
}

struct Run {
    store: Kind,
    trouble: Trouble,
    pairing: Pairing,
    calls: Calls,
    /// The server's resident memory at its start and at its peak, in bytes.
    memory: [usize; 2],
}

fn run(options: &Options, servers: &Servers, (kind, trouble, pairing): Scenario) -> Run {
    let (capacity, way) = (options.capacity, options.with);
    let (limit, normal, peak, after) = match trouble {
        Trouble::Spike(times) => {
            let (half, peak) = (f64::from(capacity) / 2.0, f64::from(capacity * times));
            (Some(Limit { capacity, way }), half, peak, options.after)
        }
        Trouble::Stall => (None, STALL_RATE, STALL_RATE, AFTER_STALL),
    };
    let phases = [(normal, BEFORE), (peak, TROUBLE), (normal, after)]
        .map(|(rate, seconds)| Phase { rate, seconds });
    let binary = match &options.old_server {
        Some(old) if pairing == Pairing::Old => common::resolve(old).display().to_string(),
        _ => env!("CARGO_BIN_EXE_reference-server").into(),
    };
    let module = match &options.old_module {
        Some(old) if pairing != Pairing::Current => old.clone(),
        _ => repository().join("crates/ash-client/web/ash.js"),
    };
    // Node takes a file for a module by this ending, wherever it lies.
    let module_copy = tempfile::Builder::new().suffix(".mjs").tempfile().unwrap();
    std::fs::write(&module_copy, common::read(&module)).unwrap();

    let store = Store::create(servers, kind, limit);
    let preload = store.preload.as_deref().map(|library| ("LD_PRELOAD", library));
    let args = ["--books", "--answers", "--store", &store.url];
    let server = ReferenceServer::start(&binary, &args, preload.as_slice());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(store.add_triggers());

    let at_start = common::memory(server.process.id(), "VmRSS");
    let calls = Calls::make(module_copy.path(), &server.api.url("/api/echo"), way, &phases, || {
        if trouble == Trouble::Stall {
            std::thread::sleep(Duration::from_secs(BEFORE.into()));
            runtime.block_on(store.stall(Duration::from_secs(TROUBLE.into())));
        }
    });
    let memory = [at_start, common::memory(server.process.id(), "VmHWM")];
    Run { store: kind, trouble, pairing, calls, memory }
}

type Scenario = (Kind, Trouble, Pairing);

/// Small and large spikes alternate, so that the runs at any moment need about the same processor time.
fn scenarios(options: &Options) -> Vec<Scenario> {
    let (mut spikes, mut stalls) = (Vec::new(), Vec::new());
    for &store in &options.stores {
        for pairing in options.pairings() {
            spikes.extend(options.spikes.iter().map(|&n| (store, Trouble::Spike(n), pairing)));
            if !options.no_stalls && pairing != Pairing::OldClients {
                stalls.push((store, Trouble::Stall, pairing));
            }
        }
    }
    [spikes, stalls].concat()
}

fn print_spikes(options: &Options, runs: &[Run]) {
    println!(
        "| Store | Spike | Release | Successes as it ends, of capacity | 99% of new calls succeed after | \
         Calls in doubt | Memory, MB |\n|---|---|---|---|---|---|---|"
    );
    let (end, judged) = (BEFORE + TROUBLE, options.after - SETTLING);
    for Run { store, trouble, pairing, calls, memory } in runs {
        let Trouble::Spike(times) = trouble else { continue };
        let share = calls.success_rate(end - END_OF_SPIKE..end) / f64::from(options.capacity);
        let recovered = calls.recovered_at(end..end + judged);
        let recovered =
            recovered.map_or(format!("over {judged} s"), |at| format!("{} s", at - end));
        let [at_start, peak] = memory.map(|bytes| bytes / 1_000_000);
        println!(
            "| {} | {times}× | {} | {:.0}% | {recovered} | {} of {} | {at_start} to {peak} |",
            store.name(),
            pairing.label(),
            share * 100.0,
            calls.count(Outcome::Doubt),
            calls.len(),
        );
    }
}

fn print_stalls(runs: &[Run]) {
    println!(
        "\n| Stalled store | Release | Calls | In doubt | Other failures |\n|---|---|---|---|---|"
    );
    for Run { store, pairing, calls, .. } in runs.iter().filter(|run| run.trouble == Trouble::Stall)
    {
        let doubt = calls.count(Outcome::Doubt) + calls.count(Outcome::Unfinished);
        let (all, failed) = (calls.len(), calls.count(Outcome::Failed));
        println!("| {} | {} | {all} | {doubt} | {failed} |", store.name(), pairing.label());
    }
}

fn main() {
    let (options, servers) = (Options::parse(), Servers::default());
    let scenarios = scenarios(&options);
    let at_once = options.at_once.min(scenarios.len() as u32);
    let to_do = Mutex::new(scenarios.into_iter().enumerate());
    let next = || to_do.lock().unwrap().next();
    let work = |worker: u32| {
        std::thread::sleep(STAGGER * worker);
        let done = std::iter::from_fn(next).map(|(at, each)| (at, run(&options, &servers, each)));
        done.collect::<Vec<_>>()
    };
    let mut runs: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> =
            (0..at_once).map(|worker| scope.spawn(move || work(worker))).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    runs.sort_by_key(|(at, _)| *at);
    let runs: Vec<_> = runs.into_iter().map(|(_, run)| run).collect();

    print_spikes(&options, &runs);
    if !options.no_stalls {
        print_stalls(&runs);
    }
    if let Some(path) = &options.chart {
        // The file may be new, so it is its folder that is looked for.
        let (folder, name) = (path.parent().unwrap(), path.file_name().unwrap());
        std::fs::write(common::resolve(folder).join(name), chart::draw(&options, &runs)).unwrap();
    }
}
