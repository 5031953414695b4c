//! How many operations may be in flight.
//!
//! A batch takes a fixed time, for the network and the disk, and some more for each operation that
//! is in flight. Only the second part shows overload, and only it shrinks the window. So a server
//! that is distant or commits slowly still gets large batches.

use std::time::Duration;

use tokio::time::Instant;

/// Small enough that a sudden burst does not time out on a server of unknown speed.
const FIRST_SIZE: usize = 64;

/// The window grows to at most this many times the number in flight that the server has handled.
const MAX_GROWTH: f64 = 4.0;

/// With up to this many operations in flight, a batch's latency is taken for the fixed time.
const LIGHT_LOAD: usize = 4;

/// No operation waits longer than this, 1.5 seconds, to be sent.
pub(crate) fn longest_wait(timeout: Duration) -> Duration {
    timeout / 4 * 3
}

pub(crate) struct Window {
    timeout: Duration,
    size: usize,
    in_flight: usize,
    /// The fixed time of a batch: the last latency under light load, or any shorter one since.
    base_latency: Duration,
    base_measured_at: Instant,
    /// The next operation must go alone, to measure `base_latency` again.
    needs_base: bool,
    /// Since when operations have been in flight without any answer.
    unanswered_since: Instant,
}

/// A batch that has been sent. It counts against the window until it is [released](Window::release).
#[derive(Clone, Copy)]
pub(crate) struct Flight {
    operations: usize,
    /// All operations that were in flight once it was sent, its own included.
    load: usize,
    sent_at: Instant,
}

impl Window {
    pub(crate) fn new(timeout: Duration, now: Instant) -> Self {
        Self {
            timeout,
            size: FIRST_SIZE,
            in_flight: 0,
            base_latency: Duration::ZERO,
            base_measured_at: now,
            needs_base: false,
            unanswered_since: now,
        }
    }

    /// The most operations that may be in flight. It is at least one.
    pub(crate) fn size(&self) -> usize {
        if self.needs_base { 1 } else { self.size }
    }

    /// How many more operations may be sent now.
    pub(crate) fn room(&self) -> usize {
        self.size().saturating_sub(self.in_flight)
    }

    /// Whether an answer is overdue, and none has come meanwhile. That takes 0.3 seconds on a
    /// server nearby.
    pub(crate) fn is_silent(&self, now: Instant) -> bool {
        let overdue = self.base_latency.saturating_add(self.expected_latency());
        self.in_flight > 0 && now.duration_since(self.unanswered_since) > overdue
    }

    pub(crate) fn send(&mut self, operations: usize, now: Instant) -> Flight {
        if self.in_flight == 0 {
            self.unanswered_since = now;
        }
        self.in_flight += operations;
        Flight { operations, load: self.in_flight, sent_at: now }
    }

    /// Frees a batch's room, however it has ended.
    pub(crate) fn release(&mut self, flight: Flight) {
        self.in_flight = self.in_flight.saturating_sub(flight.operations);
    }

    /// Frees all room, because the connection that had the batches is no longer used.
    pub(crate) fn release_all(&mut self) {
        self.in_flight = 0;
    }

    /// Adjusts the size to the time that a batch took.
    pub(crate) fn on_answer(&mut self, flight: Flight, now: Instant) {
        let latency = now.duration_since(flight.sent_at);
        self.unanswered_since = now;
        if flight.load <= LIGHT_LOAD {
            (self.base_latency, self.base_measured_at, self.needs_base) = (latency, now, false);
        }
        self.base_latency = self.base_latency.min(latency);

        let (delay, allowed) = (latency - self.base_latency, self.allowed_delay());
        // A batch of the grown size must take half the timeout at most, even if no latency is fixed.
        let growth = (self.timeout / 2).div_duration_f64(latency).min(MAX_GROWTH);
        let most = self.size.max((flight.load as f64 * growth).ceil() as usize);
        // A short delay is mostly noise, and says little about how much more the server could do.
        self.size = if delay <= allowed / 2 {
            most
        } else {
            let fitting = flight.load as f64 * allowed.div_duration_f64(delay);
            (fitting as usize).clamp(1, most)
        };
        // The extra delay may be a higher base latency, which smaller batches would not help. So
        // measure that again.
        self.needs_base |= delay > allowed / 2 && self.may_measure_base(now);
    }

    /// Whether it is time to measure the base latency again. That idles the server for two round
    /// trips, so it is done rarely.
    fn may_measure_base(&self, now: Instant) -> bool {
        let interval = self.base_latency.saturating_mul(40).max(self.timeout / 2);
        now.duration_since(self.base_measured_at) > interval.min(self.timeout.saturating_mul(2))
    }

    /// After a timeout, the server gets one operation at a time until it answers.
    pub(crate) fn on_timeout(&mut self) {
        self.size = 1;
    }

    /// An operation that has waited for this long could no longer be done in its time. It is never
    /// zero, so that a very slow server is still tried.
    pub(super) fn too_late_after(&self) -> Duration {
        let left = self.timeout.saturating_sub(self.expected_latency());
        left.clamp(self.timeout / 8, longest_wait(self.timeout).max(self.timeout / 8))
    }

    /// A backlog that is this old, 0.67 seconds, is a standing queue and not a burst.
    pub(super) fn stale_after(&self) -> Duration {
        self.timeout / 3
    }

    fn expected_latency(&self) -> Duration {
        self.base_latency.saturating_add(self.allowed_delay())
    }

    /// How much our own operations may add to the fixed time: 0.3 seconds on a server nearby.
    ///
    /// The load from other instances looks like fixed time. This shrinks as that grows, so that a
    /// whole fleet also stays within the timeout.
    fn allowed_delay(&self) -> Duration {
        longest_wait(self.timeout).saturating_sub(self.base_latency) / 5
    }
}
