//! How time grows with awkward input, and how soon input past a limit is refused.

mod common;

use std::time::Instant;

use ash_core::limits::MAX_BODY_BYTES;
use ash_core::{Binding, Error, Scope, canonical};
use common::{PAST_A_LIMIT, SHAPES, median, medians};

const ROUNDS: usize = 9;

fn milliseconds(run: impl Fn()) -> f64 {
    let started = Instant::now();
    run();
    started.elapsed().as_secs_f64() * 1e3
}

fn refusal<T>(run: impl Fn() -> Result<T, Error>) -> f64 {
    median((0..ROUNDS).map(|_| milliseconds(|| assert!(run().is_err()))).collect())
}

/// The times for 1 MB and 10 MB, and their ratio. The sizes take equally long turns, so that a
/// machine that changes speed slows both alike.
fn growth(make: fn(usize) -> String) -> [f64; 3] {
    let [small, large] = [1_000_000, 10_000_000].map(make);
    let canonicalize = |body| assert!(canonical::json(body).is_ok());
    let round = |_| {
        let small = milliseconds(|| (0..10).for_each(|_| canonicalize(&small))) / 10.0;
        let large = milliseconds(|| canonicalize(&large));
        [small, large, large / small]
    };
    medians(&(0..ROUNDS).map(round).collect::<Vec<_>>())
}

fn main() {
    println!("| Body | 1 MB | 10 MB | Growth |\n|---|--:|--:|--:|");
    for (name, make) in SHAPES {
        let [small, large, ratio] = growth(*make);
        println!("| {name} | {small:.1} ms | {large:.0} ms | {ratio:.1} × |");
    }

    println!("\n| Input past a limit | Refused in |\n|---|--:|");
    let row = |name: &str, millis: f64| println!("| {name} | {millis:.1} ms |");
    for (name, make) in PAST_A_LIMIT {
        let body = make(MAX_BODY_BYTES);
        row(name, refusal(|| canonical::json(&body)));
    }
    let (parameters, escaped) = ("a&".repeat(MAX_BODY_BYTES / 2), "*".repeat(MAX_BODY_BYTES));
    row("a form of five million parameters", refusal(|| canonical::form(&parameters)));
    row("a form that triples when encoded", refusal(|| canonical::form(&escaped)));
    let path = "/é".repeat(MAX_BODY_BYTES / 3);
    row("a path of 10 MiB", refusal(|| Binding::new("GET", &path, "")));
    row("a scope without end", refusal(|| Scope::new(std::iter::repeat("a"))));
}
