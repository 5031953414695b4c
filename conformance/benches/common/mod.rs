//! Bodies for the benchmarks, and readings of a process.

#![allow(dead_code, reason = "each benchmark uses a part")]

use std::path::{Path, PathBuf};

use ash_core::limits::MAX_BODY_BYTES;

pub const ORDER: &str = r#"{"orderId":"ord_51c07e","currency":"EUR","amount":84.5,"customer":{"id":90417,"email":"lee@example.com","name":"Lee Example"},"items":[{"sku":"C-310","qty":3,"price":19.5},{"sku":"D-045","qty":1,"price":26}],"note":"ring the bell twice","gift":true}"#;

/// Cargo runs a benchmark in its package's folder, so this looks in the caller's first.
pub fn resolve(path: &Path) -> PathBuf {
    let in_folder = |folder: PathBuf| folder.join(path);
    let callers =
        std::env::var_os("PWD").map_or_else(|| path.to_owned(), |folder| in_folder(folder.into()));
    let others = [path.to_owned(), in_folder(ash_conformance::harness::repository())];
    others.into_iter().find(|other| !callers.exists() && other.exists()).unwrap_or(callers)
}

pub fn read(path: &Path) -> Vec<u8> {
    std::fs::read(resolve(path)).unwrap_or_else(|error| {
        eprintln!("error: cannot read {}: {error}", path.display());
        std::process::exit(2)
    })
}

/// As many items as fit in `bytes` between the two ends.
pub fn fill(
    bytes: usize,
    [start, separator, end]: [&str; 3],
    item: impl Fn(u64) -> String,
) -> String {
    let mut text = start.to_owned();
    for (index, separator) in (0..).zip(std::iter::once("").chain(std::iter::repeat(separator))) {
        let item = item(index);
        if text.len() + separator.len() + item.len() + end.len() > bytes {
            break;
        }
        text.extend([separator, &item]);
    }
    text + end
}

pub const ARRAY: [&str; 3] = ["[", ",", "]"];
pub const OBJECT: [&str; 3] = ["{", ",", "}"];
const STRING: [&str; 3] = ["\"a", "", "\""];

/// Distinct numbers in no order.
pub fn scramble(index: u64) -> u32 {
    (index as u32).wrapping_mul(0x9E37_79B1)
}

pub type Shape = (&'static str, fn(usize) -> String);

/// An ordinary body, then awkward ones. Each is at most the given size, also in canonical form.
pub const SHAPES: &[Shape] = &[
    ("ordinary orders", |bytes| fill(bytes, [r#"{"z":1,"orders":["#, ",", "]}"], |_| ORDER.into())),
    ("one huge object", |bytes| fill(bytes, OBJECT, |i| format!("\"{:x}\":0", scramble(i)))),
    ("one key, repeated", |bytes| fill(bytes, OBJECT, |_| "\"\":0".into())),
    ("long shared key prefixes", |bytes| {
        fill(bytes, OBJECT, |i| format!("\"{:k>500}\":0", scramble(i)))
    }),
    ("the same, with escapes", |bytes| {
        fill(bytes, OBJECT, |i| format!("\"{}{}\":0", "\\n".repeat(250), scramble(i)))
    }),
    ("unsorted at every depth", |bytes| {
        let (open, close) = (r#"{"z":"#.repeat(62), r#","a":0}"#.repeat(62));
        format!("{open}{}{close}", fill(bytes - 1000, ARRAY, |_| "\"abcdefgh\"".into()))
    }),
    ("a run of combining marks", |bytes| fill(bytes, STRING, |_| "\u{301}\u{323}".into())),
    ("marks that double", |bytes| fill(bytes / 2, STRING, |_| "\u{344}".into())),
    ("numbers that grow", |bytes| fill(bytes * 5 / 22, ARRAY, |_| "1e20".into())),
    ("numbers next to a tie", |bytes| {
        fill(bytes, ARRAY, |_| format!("9007199254740993.{:0>800}", 1))
    }),
];

/// Bodies that must be refused.
pub const PAST_A_LIMIT: &[Shape] = &[
    ("one byte too long", |_| " ".repeat(MAX_BODY_BYTES) + "1"),
    ("only opening brackets", |bytes| "[".repeat(bytes)),
    ("numbers that outgrow the limit", |bytes| fill(bytes, ARRAY, |_| "1e20".into())),
    ("marks that outgrow the limit", |bytes| fill(bytes, STRING, |_| "\u{344}".into())),
    ("one endless integer", |bytes| "9".repeat(bytes)),
];

/// A figure in bytes from `/proc/PID/status`, such as `VmRSS`.
pub fn memory(process: u32, field: &str) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).expect("Linux's /proc");
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_matches(|c: char| !c.is_ascii_digit()).parse::<usize>().unwrap() * 1024
}

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The median of each column.
pub fn medians<const N: usize>(rows: &[[f64; N]]) -> [f64; N] {
    std::array::from_fn(|column| median(rows.iter().map(|row| row[column]).collect()))
}
