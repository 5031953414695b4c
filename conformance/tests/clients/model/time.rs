//! The model's clocks. The client's pauses move Tokio's, and the world adds milliseconds to it.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use tokio::time::Instant;

#[derive(Debug)]
pub struct Time {
    pub started: Instant,
    elapsed: AtomicI64,
    /// The part of `elapsed` that the client's steady clock has counted.
    awake: AtomicI64,
    client_error: AtomicI64,
    server_error: AtomicI64,
}

impl Time {
    pub fn new() -> Self {
        let [elapsed, awake, client_error, server_error] = Default::default();
        Self { started: Instant::now(), elapsed, awake, client_error, server_error }
    }

    /// The true time, by which a store measures its age.
    pub fn exact(&self) -> SystemTime {
        self.off_by(0)
    }

    pub fn server(&self) -> SystemTime {
        self.off_by(self.server_error.load(Relaxed))
    }

    pub fn client(&self) -> (SystemTime, Instant) {
        let awake = Duration::from_millis(self.awake.load(Relaxed) as u64);
        (self.off_by(self.client_error.load(Relaxed)), Instant::now() + awake)
    }

    pub fn pass(&self, milliseconds: i64, is_client_awake: bool) {
        self.elapsed.fetch_add(milliseconds, Relaxed);
        self.awake.fetch_add(if is_client_awake { milliseconds } else { 0 }, Relaxed);
    }

    pub fn set_client_error(&self, milliseconds: i64) {
        self.client_error.store(milliseconds, Relaxed);
    }

    pub fn step_client(&self, milliseconds: i64) {
        self.client_error.fetch_add(milliseconds, Relaxed);
    }

    pub fn set_server_error(&self, milliseconds: i64) {
        self.server_error.store(milliseconds, Relaxed);
    }

    fn off_by(&self, error: i64) -> SystemTime {
        let now = 4_000_000_000_000 + self.elapsed.load(Relaxed) + error;
        SystemTime::UNIX_EPOCH + Duration::from_millis(now as u64) + self.started.elapsed()
    }
}
