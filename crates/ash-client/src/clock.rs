//! This machine's time, and each server's as far as the client has learnt it.

use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use ash_core::Timestamp;
use reqwest::Url;
use reqwest::header::{DATE, HeaderMap, RETRY_AFTER};

use crate::limited_map::LimitedMap;
use crate::state::lock;

/// `Date` has whole seconds and takes time to arrive, so it lags even a right clock by this much.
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

/// A reading of two clocks. The wall clock can be set to anything at any time, and the steady one
/// may stand still while the machine sleeps.
#[derive(Clone, Copy)]
pub(crate) struct Moment {
    wall: SystemTime,
    steady: Instant,
}

impl Moment {
    /// The time that has surely passed, even if the steady clock runs a thousandth too fast.
    pub(crate) fn at_least_since(self, earlier: Self) -> Duration {
        let elapsed = self.steady.saturating_duration_since(earlier.steady);
        elapsed - elapsed / 1000
    }

    /// The time that may have passed, counting time asleep.
    pub(crate) fn at_most_since(self, earlier: Self) -> Duration {
        let by_wall = self.wall.duration_since(earlier.wall).unwrap_or_default();
        by_wall.max(self.steady.saturating_duration_since(earlier.steady))
    }

    /// A number from 0 to 1 that differs between any two readings. It is no secret, and only keeps
    /// clients that failed together from coming back together.
    pub(crate) fn jitter(self) -> f64 {
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(self.wall);
        f64::from(hash as u32) / f64::from(u32::MAX)
    }
}

/// One clock for each origin.
#[derive(Default)]
pub(crate) struct ServerClocks(Mutex<LimitedMap<String, Offset>>);

/// Where a server's clock stands against our wall clock.
#[derive(Clone, Copy, Default)]
enum Offset {
    #[default]
    None,
    Ahead(Duration),
    Behind(Duration),
}

impl ServerClocks {
    /// The time at the server of this URL.
    pub(crate) fn timestamp(&self, url: &Url, now: Moment) -> Timestamp {
        let time = match *lock(&self.0).entry(&origin(url)) {
            Offset::None => None,
            Offset::Ahead(by) => now.wall.checked_add(by),
            Offset::Behind(by) => now.wall.checked_sub(by),
        };
        time.unwrap_or(now.wall).into()
    }

    /// Takes the time from an answer that has just arrived.
    pub(crate) fn set(&self, url: &Url, server_time: SystemTime, now: Moment) {
        *lock(&self.0).entry(&origin(url)) = match server_time.duration_since(now.wall) {
            Ok(ahead) => Offset::Ahead(ahead),
            Err(behind) if behind.duration() < DATE_LAG => Offset::None,
            Err(behind) => Offset::Behind(behind.duration()),
        };
    }

    /// Takes the time from the refusal of a timestamp.
    pub(crate) fn correct(&self, url: &Url, refused: Timestamp, date: SystemTime, now: Moment) {
        // A clock that agrees with the timestamp is not the one that refused it. Such a `Date`
        // comes from a proxy whose clock is wrong, and our own is the better guess.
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
