//! Verification and canonicalization against `ashcore`, three JCS crates and the floor.

mod chart;
#[path = "../common/mod.rs"]
mod common;
mod contenders;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Parser;
use common::{ARRAY, ORDER, fill, scramble};
use contenders::Contender;

const TOTAL: Duration = Duration::from_secs(25);
const PER_BODY: Duration = Duration::from_secs(5);
const PER_SAMPLE: Duration = Duration::from_millis(4);
const MIN_ROUNDS: usize = 5;

#[derive(Parser)]
struct Options {
    /// Print a line of JSON for each body
    #[arg(long)]
    json: bool,
    /// Also draw the speed-ups into this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// JSON bodies [default: generated ones]
    files: Vec<PathBuf>,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

/// The nanoseconds of each contender that succeeded.
type Times = BTreeMap<&'static str, f64>;

fn generated() -> Vec<(String, Vec<u8>)> {
    let post = |i| {
        format!(
            r#"{{"user":{{"name":"利用者{i}","id":{}}},"text":"こんにちは \"世界\"\n","at":null}}"#,
            scramble(i)
        )
    };
    let point = |i| {
        format!("[{:.15},{:.15}]", f64::from(scramble(i)) / -3e7, f64::from(scramble(i + 1)) / 7e7)
    };
    let bodies = [
        ("order", ORDER.to_owned()),
        ("orders", fill(30_000, [r#"{"orders":["#, ",\n    ", "]}"], |_| ORDER.into())),
        ("text", fill(500_000, [r#"{"posts":["#, ",", "]}"], post)),
        ("floats", format!(r#"{{"points":{}}}"#, fill(1_000_000, ARRAY, point))),
    ];
    bodies.map(|(name, body)| (name.to_owned(), body.into_bytes())).into()
}

/// Takes turns, so that a busy machine slows all alike.
fn time(mut contenders: Vec<Contender<'_>>, budget: Duration) -> Times {
    contenders.retain(|(_, run)| run());
    let sample = |run: &dyn Fn() -> bool, repeats: u32| {
        let started = Instant::now();
        (0..repeats).for_each(|_| assert!(run()));
        started.elapsed().as_secs_f64() / f64::from(repeats)
    };
    let repeats: Vec<_> = contenders
        .iter()
        .map(|(_, run)| (PER_SAMPLE.as_secs_f64() / sample(run, 2)) as u32 + 1)
        .collect();

    let (started, mut samples) = (Instant::now(), vec![Vec::new(); contenders.len()]);
    for _ in (0..).take_while(|&round| round < MIN_ROUNDS || started.elapsed() < budget) {
        for (((_, run), &repeats), samples) in contenders.iter().zip(&repeats).zip(&mut samples) {
            // The first run pays for what the last contender left in the caches and the allocator.
            run();
            samples.push(sample(run, repeats) * 1e9);
        }
    }
    contenders
        .iter()
        .zip(samples)
        .map(|((name, _), samples)| (*name, trimmed_mean(samples)))
        .collect()
}

/// Without the slowest tenth. On a machine that changes speed, medians would give unsteady ratios.
fn trimmed_mean(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples.truncate(samples.len() - samples.len() / 10);
    samples.iter().sum::<f64>() / samples.len() as f64
}

fn print(file: &str, bytes: usize, times: &Times, as_json: bool) {
    if as_json {
        let mut line = serde_json::json!({ "file": file, "bytes": bytes });
        for name in contenders::NAMES {
            line[format!("{name}_ns")] = times.get(name).map(|time| time.round() as u64).into();
        }
        return println!("{line}");
    }
    println!("{file} ({bytes} bytes)");
    for (index, name) in contenders::NAMES.into_iter().enumerate() {
        let base = if index < 4 { "ours" } else { "canonicalize" };
        match times.get(name) {
            Some(time) => println!(
                "  {name:<24} {:>12.2} µs {:>7.2} × {base}",
                time / 1e3,
                time / times[base]
            ),
            None => println!("  {name:<24} does not take this body"),
        }
    }
}

fn main() -> ExitCode {
    let Options { json, chart, files, .. } = Options::parse();
    let read = |file: &PathBuf| (file.display().to_string(), common::read(file));
    let bodies = if files.is_empty() { generated() } else { files.iter().map(read).collect() };
    let budget = PER_BODY.min(TOTAL / bodies.len() as u32);

    let mut results = Vec::new();
    for (file, body) in bodies {
        let times = match contenders::for_body(&body) {
            Ok(contenders) => time(contenders, budget),
            Err(error) => {
                eprintln!("error: {file}: {error}");
                return ExitCode::FAILURE;
            }
        };
        print(&file, body.len(), &times, json);
        results.push((file, times));
    }
    if let Some(file) = chart {
        std::fs::write(common::resolve(&file), chart::draw(&results)).expect("a writable file");
    }
    ExitCode::SUCCESS
}
