//! The local clocks, and the client's estimate of each server's clock.

use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use ash_core::Timestamp;
use reqwest::Url;
use reqwest::header::{DATE, HeaderMap, RETRY_AFTER};

use crate::limited_map::LimitedMap;
use crate::state::lock;

/// How far a `Date` header may lag behind a correct clock. It is rounded down to whole seconds, and
/// takes time to arrive.
const DATE_LAG: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) struct TimeSource(pub(crate) Arc<dyn Fn() -> (SystemTime, Instant) + Send + Sync>);

impl TimeSource {
    pub(crate) fn now(&self) -> Moment {
        let (wall, steady) = (self.0)();
        Moment { wall, steady }
    }
}

impl Default for TimeSource {
    fn default() -> Self {
        Self(Arc::new(|| (SystemTime::now(), Instant::now())))
    }
}

impl fmt::Debug for TimeSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TimeSource").finish_non_exhaustive()
    }
}

/// A reading of both the wall clock and the monotonic ("steady") clock. Neither is enough alone:
/// the wall clock can jump, and the monotonic one may stop while the machine sleeps.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    wall: SystemTime,
    steady: Instant,
}

impl Moment {
    /// A lower bound on the time since `earlier`. It holds even if the monotonic clock runs 0.1%
    /// fast.
    pub(crate) fn at_least_since(self, earlier: Self) -> Duration {
        let elapsed = self.steady.saturating_duration_since(earlier.steady);
        elapsed - elapsed / 1000
    }

    /// An upper bound on the time since `earlier`, including time that the machine was asleep.
    pub(crate) fn at_most_since(self, earlier: Self) -> Duration {
        let by_wall = self.wall.duration_since(earlier.wall).unwrap_or_default();
        by_wall.max(self.steady.saturating_duration_since(earlier.steady))
    }

    /// A pseudo-random number from 0 to 1, for retry jitter. It need not be unpredictable: it only
    /// keeps clients that failed together from retrying together.
    pub(crate) fn jitter(self) -> f64 {
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(self.wall);
        f64::from(hash as u32) / f64::from(u32::MAX)
    }
}

/// The estimated offset of each origin's clock.
#[derive(Default)]
pub(crate) struct ServerClocks(Mutex<LimitedMap<String, Offset>>);

/// How far a server's clock is from our wall clock.
#[derive(Clone, Copy, Default)]
enum Offset {
    #[default]
    None,
    Ahead(Duration),
    Behind(Duration),
}

impl ServerClocks {
    /// The estimated current time at the server of this URL.
    pub(crate) fn timestamp(&self, url: &Url, now: Moment) -> Timestamp {
        let time = match *lock(&self.0).entry(&origin(url)) {
            Offset::None => None,
            Offset::Ahead(by) => now.wall.checked_add(by),
            Offset::Behind(by) => now.wall.checked_sub(by),
        };
        time.unwrap_or(now.wall).into()
    }

    /// Updates the estimate from the time in a response that has just arrived.
    pub(crate) fn set(&self, url: &Url, server_time: SystemTime, now: Moment) {
        *lock(&self.0).entry(&origin(url)) = match server_time.duration_since(now.wall) {
            Ok(ahead) => Offset::Ahead(ahead),
            Err(behind) if behind.duration() < DATE_LAG => Offset::None,
            Err(behind) => Offset::Behind(behind.duration()),
        };
    }

    /// Updates the estimate after the server has refused a timestamp. `date` is the refusal's
    /// `Date`.
    pub(crate) fn correct(&self, url: &Url, refused: Timestamp, date: SystemTime, now: Moment) {
        // If `Date` agrees with the refused timestamp, it is not from the clock that refused it. It
        // comes from a proxy whose clock is wrong, so our own clock is the better guess.
        let agrees = refused.check_fresh(date.into(), DATE_LAG, DATE_LAG).is_ok();
        self.set(url, if agrees { now.wall } else { date }, now);
    }
}

impl fmt::Debug for ServerClocks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ServerClocks").finish_non_exhaustive()
    }
}

pub(crate) fn origin(url: &Url) -> String {
    url.origin().ascii_serialization()
}

pub(crate) fn date(headers: &HeaderMap) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(DATE)?.to_str().ok()?).ok()
}

/// `Retry-After` holds either seconds or a date.
pub(crate) fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?;
    let until_date = || httpdate::parse_http_date(text).ok()?.duration_since(date(headers)?).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until_date)
}
