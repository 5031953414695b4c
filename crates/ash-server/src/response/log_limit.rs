//! Rate-limits the logging of refusals.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hasher};
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use ash_core::ErrorCode;

use super::Refusal;

use crate::lock;

const WINDOW: Duration = Duration::from_secs(10);
const EVENTS_PER_WINDOW: u32 = 20;
/// The most kinds of refusal that are tracked. Hooks can produce any number of different messages,
/// so beyond this, new messages are grouped by their error code alone.
const MAX_KINDS: usize = 512;

/// Limits the log events for each kind of refusal (its code and message). A flood of one kind then
/// cannot hide the others.
#[derive(Default)]
pub(crate) struct LogLimit(Mutex<HashMap<Kind, Window>>);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Kind {
    code: ErrorCode,
    message_hash: Option<u64>,
}

struct Window {
    started_at: SystemTime,
    logged: u32,
    /// The refusals that were left out since the last one that was logged.
    suppressed: u64,
}

/// Whether a refusal goes to the log.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Logging {
    /// Log it. `suppressed` refusals of its kind were left out since the last one that was logged.
    Log {
        suppressed: u64,
    },
    Suppress,
}

impl LogLimit {
    pub(crate) fn check(&self, refusal: &Refusal, now: SystemTime) -> Logging {
        let mut kind = Kind { code: refusal.code(), message_hash: Some(hash(refusal.message())) };
        let mut windows = lock(&self.0);
        if windows.len() >= MAX_KINDS && !windows.contains_key(&kind) {
            kind.message_hash = None;
        }
        let window =
            windows.entry(kind).or_insert(Window { started_at: now, logged: 0, suppressed: 0 });

        // `now` can be before the window's start, because threads arrive out of order or the clock
        // was set back. So use the distance in either direction.
        let elapsed = now.duration_since(window.started_at).unwrap_or_else(|back| back.duration());
        if elapsed >= WINDOW {
            (window.started_at, window.logged) = (now, 0);
        }
        if window.logged == EVENTS_PER_WINDOW {
            window.suppressed += 1;
            return Logging::Suppress;
        }
        window.logged += 1;
        Logging::Log { suppressed: std::mem::take(&mut window.suppressed) }
    }
}

/// Hashes a message without its digits. A sender could otherwise evade the limit by varying the
/// positions and sizes that a message quotes.
fn hash(message: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    message.split(|c: char| c.is_ascii_digit()).for_each(|text| hasher.write(text.as_bytes()));
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn logged(messages: impl Iterator<Item = String>) -> usize {
        let (limit, now) = (LogLimit::default(), SystemTime::now());
        let refusals = messages.map(|message| Refusal::new(ErrorCode::Forbidden, message));
        refusals.filter(|refusal| limit.check(refusal, now) != Logging::Suppress).count()
    }

    #[test]
    fn messages_that_differ_only_in_numbers_are_equal() {
        assert_eq!(logged((0..1000).map(|column| format!("malformed at column {column}"))), 20);
    }

    #[test]
    fn endless_different_messages_are_limited_too() {
        assert_eq!(logged((0..1000).map(|length| "a".repeat(length))), MAX_KINDS + 20);
    }
}
