//! The inputs that all steps of verification share.

use ash_store::UnixMillis;

use crate::answers::Call;
use crate::request::Incoming;
use crate::response::Refusal;
use crate::routes::Rules;
use crate::state::State;

/// A request, the rules of its route, and the server that it has reached.
pub(crate) struct Arrival<'a, R> {
    pub(crate) state: &'a State,
    pub(crate) request: &'a R,
    pub(crate) rules: Rules<'a>,
    /// The call whose answer may be kept. `None` if no middleware will keep this request's
    /// response.
    pub(crate) call: Option<&'a Call>,
}

impl<R: Incoming> Arrival<'_, R> {
    /// Call this just before spending the context. On a route that keeps answers, a disconnect no
    /// longer cancels the request after this. `user` is the user to whom the context or book was
    /// issued.
    pub(super) fn begin_call(
        self,
        user: Option<&str>,
        record_goes_at: UnixMillis,
    ) -> Result<(), Refusal> {
        self.call.map_or(Ok(()), |call| call.begin(self.state, self.request, user, record_goes_at))
    }
}

impl<R> Clone for Arrival<'_, R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<R> Copy for Arrival<'_, R> {}
