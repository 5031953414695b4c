//! The server-wide limit on memory for bodies that are not yet verified.
//!
//! A large body reserves all the memory that it may need before it is read. While it holds a
//! reservation, it never waits for more. This prevents a deadlock in which several bodies each hold
//! a part and wait for the rest.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use futures_util::future::{Either, select};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use super::weak_map::WeakMap;

/// The budget divided by this is the share of one context or book. A share is always large enough
/// for one body.
const SHARES: usize = 8;

/// The memory budget. Each semaphore permit stands for one byte, and waiting bodies are served
/// first come, first served.
pub(crate) struct BodyBudget {
    total: Arc<Semaphore>,
    total_bytes: usize,
    share_bytes: usize,
    /// The share of each owner, keyed by the id of its context or book.
    shares: WeakMap<Box<str>, Semaphore>,
    /// For each HTTP/2 connection, the signal that tells its waiting bodies to give up.
    connections: WeakMap<SocketAddr, Notify>,
}

/// Reserved bytes. They return to the budget when this is dropped.
pub(super) struct Reservation {
    /// `None` for a body that went beyond its owner's share.
    of_share: Option<OwnedSemaphorePermit>,
    of_total: OwnedSemaphorePermit,
}

impl BodyBudget {
    pub(crate) fn new(total_bytes: usize, max_body_bytes: usize) -> Self {
        let total_bytes = total_bytes.min(Semaphore::MAX_PERMITS);
        Self {
            total: Arc::new(Semaphore::new(total_bytes)),
            total_bytes,
            share_bytes: (total_bytes / SHARES).max(max_body_bytes),
            shares: WeakMap::new(),
            connections: WeakMap::new(),
        }
    }

    /// Waits until `bytes` are free, and reserves them. Returns `None` if the body was told to
    /// [give up](Self::end_waits_on).
    pub(super) async fn reserve(
        &self,
        bytes: usize,
        owner: &str,
        connection: Option<SocketAddr>,
    ) -> Option<Reservation> {
        let share = self.shares.get_or_insert(owner.into(), || Semaphore::new(self.share_bytes));
        if share.available_permits() < bytes
            && let Some(reservation) = self.reserve_beyond_share(bytes)
        {
            return Some(reservation);
        }
        let bytes = u32::try_from(bytes).ok()?;
        // Wait for the owner's share first, so that one owner with many bodies cannot fill the
        // queue for the total budget.
        let reserve = async {
            let of_share = share.acquire_many_owned(bytes).await.ok()?;
            let of_total = Arc::clone(&self.total).acquire_many_owned(bytes).await.ok()?;
            Some(Reservation { of_share: Some(of_share), of_total })
        };
        let Some(connection) = connection else { return reserve.await };
        let signal = self.connections.get_or_insert(connection, Notify::new);
        match select(pin!(reserve), pin!(signal.notified())).await {
            Either::Left((reservation, _)) => reservation,
            Either::Right(_) => None,
        }
    }

    /// Lets an owner exceed its share if half of the budget stays free. One client's parallel
    /// uploads then do not have to wait on an idle server.
    fn reserve_beyond_share(&self, bytes: usize) -> Option<Reservation> {
        let bytes = u32::try_from(bytes).ok()?;
        let of_total = Arc::clone(&self.total).try_acquire_many_owned(bytes).ok()?;
        let leaves_half = self.total.available_permits() >= self.total_bytes / 2;
        leaves_half.then_some(Reservation { of_share: None, of_total })
    }

    /// Makes every body on this connection stop waiting for memory.
    ///
    /// This breaks a deadlock. The streams of an HTTP/2 connection share one flow-control window. A
    /// waiting body's unread data fills that window, and so blocks the bodies whose memory it is
    /// waiting for.
    pub(super) fn end_waits_on(&self, connection: SocketAddr) {
        if let Some(signal) = self.connections.get(&connection) {
            signal.notify_waiters();
        }
    }
}

impl Reservation {
    /// Grows the reservation to at least this size. Returns `None` if it would have to wait.
    pub(super) fn grow_to(&mut self, bytes: usize) -> Option<()> {
        let more = u32::try_from(bytes.saturating_sub(self.of_total.num_permits())).ok()?;
        if more > 0 {
            for held in self.of_share.iter_mut().chain([&mut self.of_total]) {
                held.merge(Arc::clone(held.semaphore()).try_acquire_many_owned(more).ok()?);
            }
        }
        Some(())
    }
}
