//! How time grows with awkward input, and how soon input past a limit is refused.

mod common;

use std::time::Instant;

use ash_core::limits::MAX_BODY_BYTES;
use ash_core::{Binding, Error, Scope, canonical};
use common::{PAST_A_LIMIT, SHAPES};

/// The best of nine runs, in milliseconds.
fn time<T>(must_succeed: bool, run: impl Fn() -> Result<T, Error>) -> f64 {
    let sample = |_| {
        let started = Instant::now();
        assert_eq!(run().is_ok(), must_succeed);
        started.elapsed().as_secs_f64() * 1e3
    };
    (0..9).map(sample).fold(f64::INFINITY, f64::min)
}

fn main() {
    println!("| Body | 1 MB | 10 MB | Growth |\n|---|--:|--:|--:|");
    for (name, make) in SHAPES {
        let [small, large] =
            [1_000_000, 10_000_000].map(make).map(|body| time(true, || canonical::json(&body)));
        println!("| {name} | {small:.1} ms | {large:.0} ms | {:.1} × |", large / small);
    }

    println!("\n| Input past a limit | Refused in |\n|---|--:|");
    let row = |name: &str, millis: f64| println!("| {name} | {millis:.1} ms |");
    for (name, make) in PAST_A_LIMIT {
        let body = make(MAX_BODY_BYTES);
        row(name, time(false, || canonical::json(&body)));
    }
    let (parameters, escaped) = ("a&".repeat(MAX_BODY_BYTES / 2), "*".repeat(MAX_BODY_BYTES));
    row("a form of five million parameters", time(false, || canonical::form(&parameters)));
    row("a form that triples when encoded", time(false, || canonical::form(&escaped)));
    let path = "/é".repeat(MAX_BODY_BYTES / 3);
    row("a path of 10 MiB", time(false, || Binding::new("GET", &path, "")));
    row("a scope without end", time(false, || Scope::new(std::iter::repeat("a"))));
}
