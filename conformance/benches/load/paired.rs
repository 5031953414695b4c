//! Today's build against another, and with the answers layer against without, as paired ratios.
//!
//! The servers take turns in short rounds, so that both sides of a ratio meet the same machine. A
//! process also has luck of its own, such as its layout in memory, which no number of rounds evens
//! out. So all servers are started anew many times, and each start counts as one sample.

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, Instant};

use crate::caller::{Messages, Way};
use crate::{Contender, KEEP_EVERY_ANSWER, Options, common};

const ROUND: Duration = Duration::from_millis(50);
const STARTS: u32 = 20;
/// Student's t for a two-sided 95% interval from that many samples.
const T_95: f64 = 2.093;
/// The layer is there, but the route that is measured keeps nothing.
const LAYER_ALONE: [&str; 3] = ["--answers", "--answers-on", "POST /api/work"];

pub const HEADING: &str = "| Store | Adapter | Rate of | Call | Ratio | 95% interval | Pairs of rounds |\n\
     |---|---|---|---|--:|--:|--:|";

/// The rate of one server over that of another, by their places in the list of servers.
struct Comparison {
    name: String,
    servers: [usize; 2],
}

/// Prints a row for each comparison and each way of calling.
pub fn compare(options: &Options, messages: &Messages, store: &str, adapter: &str, url: &str) {
    let todays = Path::new(env!("CARGO_BIN_EXE_reference-server")).to_owned();
    let mut servers = vec![(todays.clone(), &[][..])];
    let mut comparisons = Vec::new();
    let mut add = |program: &Path, args| {
        servers.push((program.to_owned(), args));
        servers.len() - 1
    };
    let todays_keeping = options.answers.then(|| {
        let name = "the answers layer keeping nothing, over no layer".to_owned();
        comparisons.push(Comparison { name, servers: [add(&todays, &LAYER_ALONE), 0] });
        add(&todays, &KEEP_EVERY_ANSWER)
    });
    for path in &options.against {
        let (program, name) = (common::resolve(path), format!("today over {}", path.display()));
        comparisons.push(Comparison { name: name.clone(), servers: [0, add(&program, &[])] });
        if let Some(todays) = todays_keeping {
            let servers = [todays, add(&program, &KEEP_EVERY_ANSWER)];
            comparisons.push(Comparison { name: format!("{name}, answers kept"), servers });
        }
    }

    let start = |(program, more): &(std::path::PathBuf, &[&str])| {
        let args = [&["--framework", adapter, "--store", url], *more].concat();
        Contender::start(String::new(), program, args, options)
    };
    let time_for_each = Duration::from_secs(options.seconds) / STARTS;
    let starts: Vec<_> = (0..STARTS)
        .map(|_| take_turns(servers.iter().map(start).collect(), messages, time_for_each))
        .collect();

    for Comparison { name, servers } in comparisons {
        for way in [Way::Open, Way::Context, Way::Page] {
            let ratios = starts.iter().map(|rates| log_ratios(rates, servers, way));
            let Some(ratios) = ratios.collect::<Option<Vec<_>>>() else { continue };
            let pairs: usize = ratios.iter().map(Vec::len).sum();
            let [low, mean, high] = interval(&Vec::from_iter(ratios.into_iter().map(middle)));
            let way = way.name();
            println!(
                "| {store} | {adapter} | {name} | {way} | {mean:.3} | {low:.3} to {high:.3} \
                 | {pairs} |"
            );
        }
    }
}

/// The calls a second in each round, by server and way of calling.
type Rates = HashMap<(usize, Way), Vec<f64>>;

fn take_turns(mut servers: Vec<Contender>, messages: &Messages, time: Duration) -> Rates {
    let mut order = Vec::new();
    for way in [Way::Open, Way::Context, Way::Page] {
        // Where answers are kept, only signed calls are of interest.
        let takes_part = |server: &Contender| {
            server.rounds.iter().any(|(own, _)| *own == way)
                && !(server.keeps_answers && way == Way::Open)
        };
        order.extend((0..servers.len()).filter(|&at| takes_part(&servers[at])).map(|at| (at, way)));
    }
    let (started, mut rates) = (Instant::now(), Rates::new());
    // The first round of each only warms it up.
    for &(at, way) in &order {
        servers[at].round(way, messages, ROUND);
    }
    while rates.is_empty() || started.elapsed() < time {
        // Every other turn runs backwards, so that no server always follows the same one.
        for &(at, way) in order.iter().chain(order.iter().rev()) {
            let rate = servers[at].round(way, messages, ROUND).per_second();
            rates.entry((at, way)).or_default().push(rate);
        }
    }
    rates
}

/// `None` unless both servers were called in this way.
fn log_ratios(rates: &Rates, [one, other]: [usize; 2], way: Way) -> Option<Vec<f64>> {
    let pairs = rates.get(&(one, way))?.iter().zip(rates.get(&(other, way))?);
    Some(pairs.map(|(one, other)| (one / other).ln()).collect())
}

/// The mean of the middle half, which a round that something else has disturbed does not move.
fn middle(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    let middle = &values[values.len() / 4..values.len() - values.len() / 4];
    middle.iter().sum::<f64>() / middle.len() as f64
}

/// The geometric mean of some ratios between the ends of its interval, from their logarithms.
fn interval(logs: &[f64]) -> [f64; 3] {
    let count = logs.len() as f64;
    let mean = logs.iter().sum::<f64>() / count;
    let variance = logs.iter().map(|log| (log - mean).powi(2)).sum::<f64>() / (count - 1.0);
    let margin = T_95 * (variance / count).sqrt();
    [mean - margin, mean, mean + margin].map(f64::exp)
}
