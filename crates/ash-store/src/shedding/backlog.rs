//! The operations of one kind that wait to be sent.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::Window;

/// The most operations of one kind that may wait.
const MAX_WAITING: usize = 16_384;

/// A queued operation that can report to its caller.
pub(crate) trait Queued {
    fn queued_at(&self) -> Instant;

    /// False once its caller has gone. It is then never sent.
    fn is_wanted(&self) -> bool;

    /// Fails the operation without sending it.
    fn shed(self);
}

/// The oldest operation is at the front.
pub(crate) struct Backlog<T>(VecDeque<T>);

impl<T> Default for Backlog<T> {
    fn default() -> Self {
        Self(VecDeque::new())
    }
}

impl<T: Queued> Backlog<T> {
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter()
    }

    /// Adds an operation. If the backlog is full, the oldest is shed.
    pub(crate) fn push(&mut self, operation: T) {
        if self.0.len() >= MAX_WAITING
            && let Some(oldest) = self.0.pop_front()
        {
            oldest.shed();
        }
        self.0.push_back(operation);
    }

    /// Puts back an operation that has to be sent again.
    pub(crate) fn put_back(&mut self, operation: T) {
        let place = self.0.partition_point(|other| other.queued_at() <= operation.queued_at());
        self.0.insert(place, operation);
    }

    /// Removes the operations that were queued by this moment.
    pub(crate) fn remove_until(&mut self, moment: Instant) -> impl Iterator<Item = T> {
        std::iter::from_fn(move || self.0.pop_front_if(|oldest| oldest.queued_at() <= moment))
    }

    /// Sheds the operations that could no longer finish before their timeout.
    pub(crate) fn shed_late(&mut self, window: &Window, now: Instant) {
        self.shed_older_than(window.too_late_after(), now);
    }

    /// Moves up to `room` operations to `batch`, for as long as `fits` accepts them.
    ///
    /// The order is normally first in, first out. That changes under a standing queue, where there
    /// is not room for all and the oldest operation is stale. In order, every operation would then
    /// use up its timeout in waiting. So the newest go first, and the stale ones are shed.
    pub(crate) fn take(
        &mut self,
        room: usize,
        window: &Window,
        now: Instant,
        mut fits: impl FnMut(&T) -> bool,
        batch: &mut impl Extend<T>,
    ) {
        self.shed_late(window, now);
        if room == 0 {
            return;
        }
        let is_stale = |oldest: &T| now.duration_since(oldest.queued_at()) >= window.stale_after();
        let is_standing = self.0.len() > room && self.0.front().is_some_and(is_stale);

        let mut can_go = |next: &mut T| !next.is_wanted() || fits(next);
        let next = || match is_standing {
            true => self.0.pop_back_if(&mut can_go),
            false => self.0.pop_front_if(&mut can_go),
        };
        batch.extend(std::iter::from_fn(next).filter(T::is_wanted).take(room));
        if is_standing {
            self.shed_older_than(window.stale_after(), now);
        }
    }

    /// Sheds operations that have waited for at least `age`. It also drops cancelled ones from the
    /// front of the queue, where they usually are, since the oldest callers time out first.
    fn shed_older_than(&mut self, age: Duration, now: Instant) {
        let must_go =
            |oldest: &mut T| !oldest.is_wanted() || now.duration_since(oldest.queued_at()) >= age;
        while let Some(operation) = self.0.pop_front_if(must_go) {
            operation.shed();
        }
    }
}
