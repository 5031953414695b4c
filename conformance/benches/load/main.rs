//! What a whole call to the reference server costs: with a context of its own, with a page of a
//! book, and with no protection.

mod caller;
mod chart;
#[path = "../common/mod.rs"]
mod common;
mod generator;
mod paired;

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use ash_conformance::harness::{
    Api, Call, Flavor, MariaDb, MySql, Postgres, Redis, ReferenceServer,
};
use caller::{Messages, Way};
use clap::{Parser, ValueEnum};
use common::medians;
use generator::{Generator, Round};

/// Rounds are short, so that a machine that changes speed slows every way of calling alike.
const ROUND: Duration = Duration::from_millis(200);
const ROUND_ALONE: Duration = Duration::from_millis(40);
/// Every context request is counted, and none is refused.
const RATE_LIMIT: (&str, &str) = ("ASH_RATE_LIMIT_MAX", "1000000000");
/// With the default budget, a server under full load would soon keep no more answers.
const KEEP_EVERY_ANSWER: [&str; 3] = ["--answers", "--answer-budget", "8000000000"];

#[derive(Parser)]
struct Options {
    /// The stores to start and measure
    #[arg(long, value_delimiter = ',', default_value = "memory,redis,postgres,mariadb,sqlite")]
    stores: Vec<Store>,
    /// The adapters to measure on each
    #[arg(long, value_delimiter = ',', default_value = "axum,actix")]
    #[arg(value_parser = ["axum", "actix"])]
    adapters: Vec<String>,
    /// How long to measure each adapter on each store
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// The callers, each on a connection of its own
    #[arg(long, default_value = "32")]
    connections: NonZeroUsize,
    /// The load generator's threads [default: one for each core]
    #[arg(long)]
    threads: Option<NonZeroUsize>,
    /// Another build of reference-server, such as an earlier release's, to take turns with today's
    #[arg(long, value_name = "PROGRAM", conflicts_with = "chart")]
    against: Vec<PathBuf>,
    /// Also let a server that keeps every answer take turns
    #[arg(long, conflicts_with = "chart")]
    answers: bool,
    /// Print the ratios that --against and --answers ask for, each with a confidence interval
    #[arg(long, conflicts_with = "chart")]
    paired: bool,
    /// Leave out the calls with pages of books
    #[arg(long)]
    no_books: bool,
    /// Also draw the rates into this file
    #[arg(long, value_name = "SVG")]
    chart: Option<PathBuf>,
    /// The JSON body [default: a generated order]
    file: Option<PathBuf>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Store {
    Memory,
    Redis,
    Postgres,
    #[value(alias = "mysql")]
    Mariadb,
    /// MySQL itself, from .ci/mysql
    OracleMysql,
    Sqlite,
}

impl Store {
    fn name(self) -> &'static str {
        match self {
            Self::Memory => "Memory",
            Self::Redis => "Redis",
            Self::Postgres => "PostgreSQL",
            Self::Mariadb => "MariaDB",
            Self::OracleMysql => "MySQL",
            Self::Sqlite => "SQLite",
        }
    }

    /// Starts an empty store, which lasts while `use_url` runs.
    fn with<T>(self, use_url: impl FnOnce(&str) -> T) -> T {
        match self {
            Self::Memory => use_url("memory"),
            Self::Redis => use_url(&Redis::start("").url()),
            Self::Postgres => use_url(&Postgres::start().url()),
            Self::Mariadb => use_url(&MariaDb::start().url()),
            Self::OracleMysql => use_url(&MySql::start(Flavor::MySql).url()),
            Self::Sqlite => {
                let folder = tempfile::tempdir().unwrap();
                use_url(&format!("sqlite://{}/ash.db", folder.path().display()))
            }
        }
    }
}

/// The medians of one way of calling, on one adapter and one store.
struct Row {
    store: &'static str,
    adapter: String,
    way: Way,
    per_second: f64,
    /// Of the unprotected route's rate in the round just before.
    percent: f64,
    p99_ms: f64,
    processor_us: f64,
    alone_us: f64,
}

/// A running build of the reference server, its callers, and the figures of its rounds so far.
struct Contender {
    name: String,
    server: ReferenceServer,
    keeps_answers: bool,
    crowd: Generator,
    alone: Generator,
    rounds: Vec<(Way, Vec<[f64; 5]>)>,
}

impl Contender {
    fn start(name: String, program: &Path, mut args: Vec<&str>, options: &Options) -> Self {
        let help = Command::new(program).arg("--help").output().unwrap_or_else(|error| {
            eprintln!("error: cannot run {}: {error}", program.display());
            std::process::exit(2)
        });
        let keeps_answers = args.ends_with(&KEEP_EVERY_ANSWER);
        let mut ways = vec![Way::Open, Way::Context];
        if !options.no_books && String::from_utf8_lossy(&help.stdout).contains("--books") {
            args.push("--books");
            ways.push(Way::Page);
        }
        let server = ReferenceServer::start(&program.to_string_lossy(), &args, &[RATE_LIMIT]);
        let threads = options.threads.or(std::thread::available_parallelism().ok());
        let threads = threads.map_or(1, NonZeroUsize::get);
        Self {
            name,
            crowd: Generator::connect(server.api.0, options.connections.get(), threads),
            alone: Generator::connect(server.api.0, 1, 1),
            rounds: ways.into_iter().map(|way| (way, Vec::new())).collect(),
            server,
            keeps_answers,
        }
    }

    /// Keeps all of its callers busy for this long.
    fn round(&mut self, way: Way, messages: &Messages, length: Duration) -> Round {
        let mut round = self.crowd.round(way, messages, length);
        if self.keeps_answers && way != Way::Open {
            // No response waits for its answer to be stored, so that work may lag behind.
            round.add_time(time_to_keep_an_answer(self.server.api));
        }
        round
    }

    /// A round of each way of calling.
    fn take_turn(&mut self, messages: &Messages) {
        let process = self.server.process.id();
        let spent = || processor_time(process).unwrap_or(f64::NAN);
        let mut open_rate = None;
        for index in 0..self.rounds.len() {
            let way = self.rounds[index].0;
            let (before, round) = (spent(), self.round(way, messages, ROUND));
            let processor_time = spent() - before;
            self.rounds[index].1.push([
                round.per_second(),
                100.0 * round.per_second() / *open_rate.get_or_insert(round.per_second()),
                round.latency(99).as_secs_f64() * 1e3,
                processor_time / round.calls(),
                self.alone.round(way, messages, ROUND_ALONE).latency(50).as_secs_f64() * 1e6,
            ]);
        }
    }

    fn rows(&self, store: Store) -> impl Iterator<Item = Row> {
        self.rounds.iter().map(move |(way, rounds)| {
            let [per_second, percent, p99_ms, processor_us, alone_us] = medians(rounds);
            let (store, adapter, way) = (store.name(), self.name.clone(), *way);
            Row { store, adapter, way, per_second, percent, p99_ms, processor_us, alone_us }
        })
    }
}

/// Today's build and any others take turns on one adapter and one store.
fn measure(options: &Options, messages: &Messages, adapter: &str, url: &str) -> Vec<Contender> {
    let todays = Path::new(env!("CARGO_BIN_EXE_reference-server"));
    let start = |name, program: &Path, more: &[&str]| {
        let args = [&["--framework", adapter, "--store", url], more].concat();
        Contender::start(name, program, args, options)
    };
    let mut contenders = vec![start(adapter.to_owned(), todays, &[])];
    if options.answers {
        contenders.push(start(format!("{adapter}, answers kept"), todays, &KEEP_EVERY_ANSWER));
    }
    for path in &options.against {
        contenders.push(start(
            format!("{adapter}, {}", path.display()),
            &common::resolve(path),
            &[],
        ));
    }
    let started = Instant::now();
    while started.elapsed().as_secs() < options.seconds {
        contenders.iter_mut().for_each(|contender| contender.take_turn(messages));
    }
    contenders
}

/// How long one more call's answer takes to reach the store, behind those that still wait.
fn time_to_keep_an_answer(api: Api) -> Duration {
    let (started, mut connection) = (Instant::now(), api.connect());
    let call = Call::new("POST /api/echo");
    let signed = call.clone().signed(&connection.send(&call.context_request()).context());
    connection.send(&signed).ok();
    while connection.send(&signed).json().get("answer").is_none() {
        assert!(started.elapsed() < Duration::from_secs(10), "the answer was not kept");
    }
    started.elapsed()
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

fn print(row: &Row) {
    let Row { store, adapter, way, per_second, percent, p99_ms, processor_us, alone_us } = row;
    println!(
        "| {store} | {adapter} | {} | {per_second:.0} | {percent:.1}% | {p99_ms:.1} \
         | {processor_us:.0} | {alone_us:.0} |",
        way.name()
    );
}

fn main() {
    let options = Options::parse();
    let Options { stores, adapters, chart, file, .. } = &options;
    let messages =
        Messages::new(file.as_deref().map_or_else(|| common::ORDER.into(), common::read));
    if options.paired {
        println!("{}", paired::HEADING);
        for &store in stores {
            for adapter in adapters {
                store.with(|url| paired::compare(&options, &messages, store.name(), adapter, url));
            }
        }
        return;
    }
    println!(
        "| Store | Adapter | Call | Calls /s | Share | p99 ms | CPU µs | Alone µs |\n\
         |---|---|---|--:|--:|--:|--:|--:|"
    );
    let mut rows = Vec::new();
    for &store in stores {
        store.with(|url| {
            for adapter in adapters {
                for contender in measure(&options, &messages, adapter, url) {
                    rows.extend(contender.rows(store).inspect(print));
                }
            }
        });
    }
    if let Some(file) = chart {
        std::fs::write(common::resolve(file), chart::draw(&rows)).expect("the chart is written");
    }
}
