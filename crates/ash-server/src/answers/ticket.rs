//! How the verifying middleware finds the call that the answers layer has opened further out.

use std::fmt;
use std::sync::{Arc, Weak};

use super::call::Call;
use crate::state::State;

/// The answers layer puts this into the request's extensions.
///
/// It does not keep its call alive, so a handler that holds on to the request delays no shutdown.
#[derive(Clone, Debug)]
pub struct Ticket {
    /// The address of the server's state. A request may pass the layers of several servers.
    server: usize,
    call: Weak<Call>,
    /// The ticket of a layer further out.
    outer: Option<Box<Self>>,
}

impl Ticket {
    pub(super) fn new(state: &State, call: &Arc<Call>, outer: Option<Self>) -> Self {
        Self { server: id_of(state), call: Arc::downgrade(call), outer: outer.map(Box::new) }
    }

    /// Claims the call of this server's outermost layer, if the request has passed one.
    pub(crate) fn claim(&self, state: &State) -> Option<Claim> {
        let tickets = std::iter::successors(Some(self), |ticket| ticket.outer.as_deref());
        let ticket = tickets.filter(|ticket| ticket.server == id_of(state)).last()?;
        // A layer in between may pass a request on while another try runs, after one has spent the
        // context, or after the answers layer has dropped it. That response may never reach the
        // client, so it gets a call that nobody keeps.
        Some(Claim(ticket.call.upgrade().filter(|call| call.claim()).unwrap_or_default()))
    }
}

fn id_of(state: &State) -> usize {
    std::ptr::from_ref(state).addr()
}

/// The verifying middleware's hold on a call of the answers layer.
///
/// If it is dropped before [`end`](Self::end), other than by a panic, the call was cut off.
#[must_use]
pub struct Claim(pub(crate) Arc<Call>);

impl Claim {
    /// To be called when the middleware returns, with the status of its response if it has one.
    pub fn end(self, status: Option<u16>) {
        self.0.end_middleware(status);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        // A handler that panics has ended. A layer in between may make a response of that.
        if std::thread::panicking() {
            self.0.end_middleware(None);
        }
    }
}

impl fmt::Debug for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Claim").finish_non_exhaustive()
    }
}
