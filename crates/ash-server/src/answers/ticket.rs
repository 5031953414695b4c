//! Connects the answers layer with the verifying middleware inside it, through the request's
//! extensions.

use std::fmt;
use std::sync::{Arc, Weak};

use super::call::Call;
use crate::state::State;

/// A value that the answers layer puts into a request's extensions. The verifying middleware uses
/// it to reach the state that the layer holds for this request.
///
/// It holds only a weak reference, so a handler that keeps the request cannot delay a shutdown.
#[derive(Clone, Debug)]
pub struct Ticket {
    /// Identifies the server, by the memory address of its state. A request may pass through the
    /// layers of several servers.
    server: usize,
    call: Weak<Call>,
    /// The ticket of an outer answers layer, if the request has passed one.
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
        // The claim can fail. A layer in between may pass the request on while another attempt
        // runs, after one has spent the context, or after the answers layer has dropped it. That
        // response may never reach the client, so give it a dummy call whose answer is not kept.
        Some(Claim(ticket.call.upgrade().filter(|call| call.claim()).unwrap_or_default()))
    }
}

fn id_of(state: &State) -> usize {
    std::ptr::from_ref(state).addr()
}

/// Shows that the verifying middleware is handling a call that the answers layer opened.
///
/// If the claim is dropped before [`end`](Self::end), the call counts as cut off, unless a panic
/// dropped it.
#[must_use]
pub struct Claim(pub(crate) Arc<Call>);

impl Claim {
    /// Ends the claim when the middleware returns. `status` is that of its response, if it has one.
    pub fn end(self, status: Option<u16>) {
        self.0.end_middleware(status);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        // A panic counts as the handler's end, not as a cancellation. A layer in between may turn
        // it into a response, which is then kept.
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
