//! Running the callers, and what can be read from their calls.

use std::io::BufRead;
use std::ops::Range;
use std::path::Path;
use std::process::Command;

use ash_conformance::harness::{Process, repository};
use serde::Deserialize;

use crate::Way;

#[derive(Clone, Copy, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Succeeded,
    /// It is known not to have run.
    Failed,
    Doubt,
    Unfinished,
}

/// Times are in seconds from the start of the run.
#[derive(Deserialize)]
struct Call {
    start: f64,
    end: Option<f64>,
    outcome: Outcome,
}

/// Calls that arrive at a steady rate.
pub struct Phase {
    pub rate: f64,
    pub seconds: u32,
}

pub struct Calls(Vec<Call>);

impl Calls {
    /// Makes the calls with this JavaScript module. `meanwhile` begins with the first phase.
    pub fn make(
        module: &Path,
        url: &str,
        way: Way,
        phases: &[Phase],
        meanwhile: impl FnOnce(),
    ) -> Self {
        let mut node = Command::new("node");
        node.arg(repository().join("conformance/benches/overload/callers.js")).arg(module);
        node.args([url, if way == Way::Books { "books" } else { "contexts" }]);
        node.args(phases.iter().map(|Phase { rate, seconds }| format!("{rate}:{seconds}")));
        let (_process, _, output) = Process::spawn_piped(&mut node);
        let mut lines = output.lines().map_while(Result::ok);
        assert_eq!(lines.next().as_deref(), Some("started"), "the callers did not start");
        meanwhile();
        Self(serde_json::from_str(&lines.next().expect("the callers' results")).unwrap())
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn count(&self, outcome: Outcome) -> usize {
        self.0.iter().filter(|call| call.outcome == outcome).count()
    }

    /// Successful calls a second, by the time at which they ended.
    pub fn success_rate(&self, seconds: Range<u32>) -> f64 {
        let span = f64::from(seconds.start)..f64::from(seconds.end);
        let successes = self.0.iter().filter(|call| call.outcome == Outcome::Succeeded);
        let within = successes.filter(|call| call.end.is_some_and(|end| span.contains(&end)));
        within.count() as f64 / (span.end - span.start)
    }

    /// The first of these seconds from which on 99% of each second's new calls succeed.
    pub fn recovered_at(&self, seconds: Range<u32>) -> Option<u32> {
        let is_good = |&second: &u32| {
            let made = || self.0.iter().filter(|call| call.start as u32 == second);
            made().filter(|call| call.outcome != Outcome::Succeeded).count() * 100 <= made().count()
        };
        seconds.rev().take_while(is_good).last()
    }
}
