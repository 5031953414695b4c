//! The server's time, as far as the client has learnt it.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::SystemTime;

use ash_core::Timestamp;

#[derive(Debug, Default)]
pub(crate) struct Clock {
    /// Seconds to add to the system's time.
    offset: AtomicI64,
}

impl Clock {
    pub(crate) fn now(&self) -> Timestamp {
        let now = Timestamp::now();
        Timestamp::from_secs(now.as_secs().saturating_add_signed(self.offset.load(Relaxed)))
            .unwrap_or(now)
    }

    pub(crate) fn correct(&self, server_time: SystemTime) {
        let offset =
            Timestamp::from(server_time).as_secs().checked_signed_diff(Timestamp::now().as_secs());
        self.offset.store(offset.unwrap_or(0), Relaxed);
    }
}
