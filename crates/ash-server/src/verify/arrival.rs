//! What every step of verification looks at.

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
    /// Present if middleware is ready to keep the request's answer.
    pub(crate) call: Option<&'a Call>,
}

impl<R: Incoming> Arrival<'_, R> {
    /// The last step before the spend is sent. Where answers are kept, a client that hangs up
    /// after this cancels nothing. `user` is the one to whom the context or book was issued.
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
