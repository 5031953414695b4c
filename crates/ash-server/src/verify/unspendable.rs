//! What a request is told when its context is spent or unknown, so that its client can settle it.

use ash_core::ContextId;
use ash_store::StoreError;

use super::arrival::Arrival;
use super::caller::Holder;
use crate::answers;
use crate::request::Incoming;
use crate::response::{Refusal, Settlement};
use crate::state::State;
use crate::wait::WaitLimit;

/// The refusal of a copy whose context is spent. On a route that keeps answers, the context's
/// holder also gets the answer, or learns that none is there yet.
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

/// The refusal of a request whose context or book the store does not have. From the store's age, a
/// client may be able to tell that no copy of its request can have run.
pub(super) async fn not_in_store(state: &State, refusal: Refusal, wait: &mut WaitLimit) -> Refusal {
    let age = wait.wait(state.store.age()).await.flatten();
    refusal.with_settlement(age.map(Settlement::Lost))
}
