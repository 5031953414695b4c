//! When a request was signed.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use crate::limits::MAX_TIMESTAMP;
use crate::{Error, ErrorCode, Result};

/// Whole seconds since 1970, up to the year 3000.
///
/// ```
/// use ash_core::Timestamp;
///
/// assert_eq!("1700000000".parse::<Timestamp>()?.as_secs(), 1_700_000_000);
/// assert!("01700000000".parse::<Timestamp>().is_err());
/// # Ok::<(), ash_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(u64);

impl Timestamp {
    /// The current system time. No other function in this crate reads the system time.
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    /// A timestamp from Unix seconds.
    pub fn from_secs(seconds: u64) -> Result<Self> {
        if seconds > MAX_TIMESTAMP {
            return Err(past_the_limit());
        }
        Ok(Self(seconds))
    }

    /// Unix seconds.
    pub fn as_secs(self) -> u64 {
        self.0
    }

    /// Refuses a timestamp more than `max_age` before `now`, or more than `clock_skew` after it.
    pub fn check_fresh(self, now: Self, max_age: Duration, clock_skew: Duration) -> Result<()> {
        let (limit, direction) =
            if self > now { (clock_skew, "in the future") } else { (max_age, "old") };
        let (distance, limit) = (self.0.abs_diff(now.0), limit.as_secs());
        if distance > limit {
            return Err(invalid(format!(
                "the timestamp is {distance} s {direction} and the limit is {limit} s; \
                 check the clock and sign again"
            )));
        }
        Ok(())
    }
}

/// Rounds down, and clamps to the valid range.
impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let elapsed = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self(elapsed.as_secs().min(MAX_TIMESTAMP))
    }
}

impl FromStr for Timestamp {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        match text.as_bytes() {
            digits @ ([b'0'] | [b'1'..=b'9', ..]) if digits.iter().all(u8::is_ascii_digit) => {
                Self::from_secs(text.parse().map_err(|_| past_the_limit())?)
            }
            _ => Err(invalid("the timestamp must be Unix seconds: digits, with no leading zero")),
        }
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

fn past_the_limit() -> Error {
    invalid("the timestamp is past the year 3000; send seconds, not milliseconds")
}

fn invalid(message: impl Into<std::borrow::Cow<'static, str>>) -> Error {
    Error::new(ErrorCode::TimestampInvalid, message)
}
