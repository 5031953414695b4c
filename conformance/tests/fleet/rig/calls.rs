//! Writes, how their calls ended, and what must hold for every call whatever befell it.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::Ending;

/// A call of `/api/work`. Its number is the length of its answer's padding, so no two writes have
/// the same answer. In the wallet's tests it is a transfer, and its number is in the key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Write(pub usize);

impl Write {
    /// The numbers from here on are for slow writes. Their answers are still small enough to keep.
    const FIRST_SLOW: usize = 40_000;

    /// A write whose handler takes 20 seconds.
    pub fn slow(number: usize) -> Self {
        Self(Self::FIRST_SLOW + number)
    }

    pub fn is_slow(self) -> bool {
        self.0 >= Self::FIRST_SLOW
    }

    /// Its idempotency key, as a transfer.
    pub fn key(self) -> String {
        format!("transfer-{}", self.0)
    }

    pub fn target(self) -> String {
        let millis = match self.0 % 3 {
            _ if self.is_slow() => 20_000,
            // Some handlers take long enough for a second copy or a crash to find them running.
            0 => 40,
            _ => 0,
        };
        format!("/api/work?bytes={}&ms={millis}&status={}", self.0, self.status())
    }

    /// A handler's own 429, 500 or 503 is as final as its success.
    fn status(self) -> u16 {
        [201, 201, 200, 409, 429, 500, 503][self.0 % 7]
    }

    /// The write whose query or key is in this text.
    pub fn named_in(text: &str) -> Option<Self> {
        let (_, rest) = text.split_once("bytes=").or_else(|| text.split_once("transfer-"))?;
        rest.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok().map(Self)
    }

    fn is_answered_by(self, status: u16, run: &str, body: &str) -> bool {
        let Ok(json) = serde_json::from_str::<Value>(body) else { return false };
        status == self.status()
            && json["run"].as_u64().is_some_and(|number| run.parse() == Ok(number))
            && json["pad"].as_str().is_some_and(|pad| pad.len() == self.0)
    }
}

/// One call.
#[derive(Debug)]
pub struct Record {
    pub write: Write,
    /// The number of the client that made it.
    pub client: usize,
    /// From before the client was called until after it had returned.
    pub span: Range<Instant>,
    pub ending: Ending,
}

impl Record {
    pub fn duration(&self) -> Duration {
        self.span.end - self.span.start
    }

    pub fn is_answered(&self) -> bool {
        matches!(self.ending, Ending::Answered { .. })
    }

    pub fn is_replayed(&self) -> bool {
        matches!(self.ending, Ending::Answered { is_replayed: true, .. })
    }

    pub fn is_in_doubt(&self) -> bool {
        matches!(self.ending, Ending::Failed { may_have_run: true, .. })
    }

    pub fn did_not_run(&self) -> bool {
        matches!(self.ending, Ending::Failed { may_have_run: false, .. })
    }
}

/// What the callers were told, held against what the handlers did.
pub struct Ledger {
    pub records: Vec<Record>,
    runs: HashMap<Write, usize>,
}

impl Ledger {
    /// Asserts that no write ran twice, and that no caller was told anything false.
    #[track_caller]
    pub fn audit(records: Vec<Record>, runs: impl IntoIterator<Item = Write>) -> Self {
        let mut ledger = Self { records, runs: HashMap::new() };
        runs.into_iter().for_each(|write| *ledger.runs.entry(write).or_default() += 1);
        for record in &ledger.records {
            let runs = ledger.runs_of(record);
            assert!(runs <= 1, "ran {runs} times: {record:?}");
            match &record.ending {
                Ending::Answered { status, run, body, .. } => {
                    assert_eq!(runs, 1, "answered, but never ran: {record:?}");
                    let is_own = record.write.is_answered_by(*status, run, body);
                    assert!(is_own, "not its own answer: {record:?}");
                }
                Ending::Failed { may_have_run, detail, .. } => assert!(
                    *may_have_run || runs == 0,
                    "{:?} ran, but its caller was told that it did not: {detail}",
                    record.write
                ),
            }
        }
        ledger
    }

    pub fn runs_of(&self, record: &Record) -> usize {
        self.runs.get(&record.write).copied().unwrap_or(0)
    }

    pub fn count(&self, is_counted: impl Fn(&Record) -> bool) -> usize {
        self.records.iter().filter(|record| is_counted(record)).count()
    }

    pub fn doubts(&self) -> impl Iterator<Item = &Record> {
        self.records.iter().filter(|record| record.is_in_doubt())
    }

    #[track_caller]
    pub fn assert_no_doubt(&self) {
        if let Some(first) = self.doubts().next() {
            panic!("{self}, such as {first:?}");
        }
    }
}

impl fmt::Display for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} calls: {} answered ({} by a kept answer), {} known not to have run, {} in doubt",
            self.records.len(),
            self.count(Record::is_answered),
            self.count(Record::is_replayed),
            self.count(Record::did_not_run),
            self.count(Record::is_in_doubt),
        )
    }
}
