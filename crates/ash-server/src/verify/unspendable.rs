//! Refusals for a context that is spent or unknown. They carry what the client needs to find out
//! whether its call ran.

use ash_core::ContextId;
use ash_store::StoreError;

use super::arrival::Arrival;
use super::caller::Holder;
use crate::answers;
use crate::request::Incoming;
use crate::response::{Refusal, Settlement};
use crate::state::State;
use crate::wait::WaitLimit;

/// The refusal for a request whose context is already spent. If the route keeps answers and the
/// sender is the context's owner, it carries the kept answer, or `pending` if none is stored yet.
pub(super) async fn already_spent(
    arrival: Arrival<'_, impl Incoming>,
    id: &ContextId,
    holder: Holder<'_>,
    wait: &mut WaitLimit,
) -> Refusal {
    let Arrival { state, call, .. } = arrival;
    let refusal = Refusal::from(StoreError::AlreadySpent);
    if call.is_none() || !holder.is_sender(arrival) {
        return refusal;
    }
    refusal.with_settlement(answers::fetch(state, id, wait).await)
}

/// Adds the store's age to the refusal for an unknown context or book. If the store restarted empty
/// before the client first sent its request, the client can conclude that the request never ran.
pub(super) async fn not_in_store(state: &State, refusal: Refusal, wait: &mut WaitLimit) -> Refusal {
    let age = wait.wait(state.store.age()).await.flatten();
    refusal.with_settlement(age.map(Settlement::Lost))
}
