//! What the server changes in a handler's response to a verified request.

use ash_core::headers::{ERROR, VERIFIED};

use super::reply::CACHE_CONTROL;

/// A change to a response's headers. Names are in lower case.
#[derive(Clone, Copy, Debug)]
pub enum HeaderChange {
    /// Sets this header to this value, unless the handler has set it.
    Default(&'static str, &'static str),
    /// Removes this header.
    Remove(&'static str),
}

/// For middleware: returns the header changes to apply to the handler's response to a verified
/// request. `has_refusal` says whether a [`Refusal`](crate::Refusal) is attached to that response.
pub fn changes_after_verifying(
    status: u16,
    has_refusal: bool,
) -> impl Iterator<Item = HeaderChange> {
    // A shared cache must not give the response to a later request that has no proof.
    let private = HeaderChange::Default(CACHE_CONTROL, "private");
    // Mark an error response as the handler's. A handler may do its work and then relay a refusal
    // from another ASH service. If the client mistook that for this server's refusal, it could sign
    // again, and the handler would run twice.
    let is_error = status >= 400;
    let has_run = is_error.then_some(HeaderChange::Default(VERIFIED, "1"));
    let not_ours = (is_error && !has_refusal).then_some(HeaderChange::Remove(ERROR));
    [private].into_iter().chain(has_run).chain(not_ours)
}
