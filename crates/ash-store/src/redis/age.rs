//! Works out how long ago a single Redis server started, for `Store::age`.
//!
//! A client signs a refused call again if the store started between two moments: when the client
//! received its context, and when it sent the call. So if `least` is too large, or `most` too
//! small, a handler can run twice.

use std::str::FromStr;
use std::time::Duration;

use tokio::time::Instant;

use crate::StoreAge;

/// No age is reported beyond this. After that long, a promoted replica may look like a server that
/// started empty.
const OLDEST: Duration = Duration::from_secs(600);
const SECOND: Duration = Duration::from_secs(1);

/// The uptime that Redis reports. Redis measures it on the system clock, which can be changed.
pub(super) struct Uptime {
    /// Redis's `run_id`, which changes each time the process starts.
    run_id: String,
    least: Duration,
    most: Duration,
}

/// Reads the reply of the script's `uptime`.
impl FromStr for Uptime {
    type Err = ();

    fn from_str(reply: &str) -> Result<Self, ()> {
        let mut words = reply.split(' ');
        let run_id = words.next().filter(|id| !id.is_empty()).ok_or(())?.to_owned();
        let mut number = || words.next()?.parse::<u64>().ok();
        let seconds = number().map(Duration::from_secs).filter(|up| *up < OLDEST).ok_or(())?;
        // Redis computes its uptime from whole seconds, so it can be up to a second off either way.
        // If it also reports the current microseconds, only the start's fraction is unknown.
        let fraction = number().map(|micros| Duration::from_micros(micros % 1_000_000));
        Ok(Self {
            run_id,
            least: (seconds + fraction.unwrap_or_default()).saturating_sub(SECOND),
            most: seconds + fraction.unwrap_or(SECOND),
        })
    }
}

/// An uptime that was measured at some moment between `asked_at` and `answered_at`.
pub(super) struct Reading {
    pub(super) uptime: Uptime,
    pub(super) asked_at: Instant,
    pub(super) answered_at: Instant,
}

impl Reading {
    fn least_now(&self) -> Duration {
        self.uptime.least + self.answered_at.elapsed()
    }

    fn most_now(&self) -> Duration {
        self.uptime.most + self.asked_at.elapsed()
    }
}

/// What this instance has seen of the servers at its address.
#[derive(Default)]
pub(super) struct ServerHistory {
    /// The first reading from the current server, or `None` if its age must not be reported.
    first: Option<Reading>,
    /// When the latest answered call was sent. Its server was still alive after that moment.
    last_served: Option<Instant>,
}

impl ServerHistory {
    /// Notes a new connection, which may lead to the same server as the last.
    pub(super) fn connected(&mut self, reading: Option<Reading>) {
        if !reading.as_ref().is_some_and(|reading| self.is_present_server(reading)) {
            self.first = reading.filter(|reading| !self.overlaps_predecessor(reading));
        }
        self.last_served = Some(Instant::now());
    }

    /// Notes a reply on the present connection.
    pub(super) fn served(&mut self, sent_at: Instant) {
        self.last_served = self.last_served.max(Some(sent_at));
    }

    /// Notes a reply on an earlier connection. That may be a different server which is still
    /// running, so stop reporting an age.
    pub(super) fn served_by_predecessor(&mut self) {
        self.first = None;
    }

    /// Whether it is worth asking the server for a reading.
    pub(super) fn may_have_age(&self) -> bool {
        self.first.as_ref().is_some_and(|first| first.least_now() < OLDEST)
    }

    /// The current server's age, or `None` if `latest` is from another server.
    ///
    /// The age is the first reading plus the time since on our monotonic clock, so a change to
    /// Redis's clock does not affect it. Its error is at most the time that we took to reconnect
    /// after a restart. Our clock may stop while the machine sleeps, so `most` also allows for the
    /// latest reading.
    pub(super) fn age(&self, latest: &Reading) -> Option<StoreAge> {
        let first = self.first.as_ref().filter(|_| self.is_present_server(latest))?;
        Some(StoreAge::new(first.least_now(), first.most_now().max(latest.most_now())))
    }

    fn is_present_server(&self, reading: &Reading) -> bool {
        self.first.as_ref().is_some_and(|first| first.uptime.run_id == reading.uptime.run_id)
    }

    /// Whether the new server claims to have started while the old one was still serving. Then
    /// either the address has moved between two running servers, or the new one's clock was set
    /// forward.
    fn overlaps_predecessor(&self, reading: &Reading) -> bool {
        self.last_served.is_some_and(|served| served.elapsed() < reading.least_now())
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    fn reading(reply: &str) -> Option<Reading> {
        let now = Instant::now();
        Some(Reading { uptime: reply.parse().ok()?, asked_at: now, answered_at: now })
    }

    fn age_ms(history: &ServerHistory, reply: &str) -> Option<[u128; 2]> {
        history.age(&reading(reply)?).map(|age| [age.least.as_millis(), age.most.as_millis()])
    }

    fn connected_to(reply: &str) -> ServerHistory {
        let mut history = ServerHistory::default();
        history.connected(reading(reply));
        history
    }

    #[tokio::test(start_paused = true)]
    async fn an_uptime_gives_the_bounds_that_its_rounding_allows() {
        for (reply, bounds) in [
            ("a 5 1800000000250000", Some([4250, 5250])),
            ("a 0 1800000000250000", Some([0, 250])),
            ("a 5 ", Some([4000, 6000])),
            ("a 599 ", Some([598_000, 600_000])),
            ("a 600 ", None),
            ("a  1800000000250000", None),
            (" 5 ", None),
        ] {
            assert_eq!(age_ms(&connected_to(reply), reply), bounds, "{reply}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn setting_the_clock_of_redis_only_widens_the_bounds() {
        let mut history = connected_to("a 0 ");
        advance(10 * SECOND).await;
        assert_eq!(age_ms(&history, "a 2 "), Some([10_000, 11_000]));
        history.connected(reading("a 300 "));
        assert_eq!(age_ms(&history, "a 300 "), Some([10_000, 301_000]));
        assert_eq!(age_ms(&history, "b 10 "), None);
    }

    #[tokio::test(start_paused = true)]
    async fn a_server_that_began_while_its_predecessor_served_has_no_age() {
        for (successor, bounds) in [("b 3 ", Some([2000, 4000])), ("b 5 ", None)] {
            let mut history = connected_to("a 100 ");
            advance(10 * SECOND).await;
            history.served(Instant::now());
            advance(3 * SECOND).await;
            for _reconnect in 0..2 {
                history.connected(reading(successor));
                assert_eq!(age_ms(&history, successor), bounds);
            }
            history.served_by_predecessor();
            assert_eq!(age_ms(&history, successor), None);
        }
    }
}
