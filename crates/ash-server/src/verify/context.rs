//! Verifies a request that is signed with a single context, as opposed to a page of a book. Nothing
//! is written to the store until the proof is verified.

use std::sync::Arc;

use ash_core::{Binding, ContextId, Mode, Scope, VerifiedProof};
use ash_store::{Record, StoreError, UnixMillis};

use super::arrival::Arrival;
use super::caller::Holder;
use super::endpoint::{Target, check_routing, explain_mismatch};
use super::facts::{Facts, Fields};
use super::proof::check_body;
use super::scheme::{AwaitingBody, Claim};
use super::unspendable::{already_spent, not_in_store};
use crate::answers::{Dropped, answer_dropped};
use crate::body::{Buffered, Chunks};
use crate::request::Incoming;
use crate::response::Refusal;
use crate::state::State;
use crate::state::details::{ContextDetails, decode};
use crate::wait::WaitLimit;

/// The parts of a context's record that are still needed after the request's head is checked.
struct Terms {
    id: ContextId,
    mode: Mode,
    expires_at: UnixMillis,
    record_goes_at: UnixMillis,
    previous: Option<ContextId>,
    details: ContextDetails,
}

pub(super) async fn verify(
    arrival: Arrival<'_, impl Incoming>,
    claim: Box<Claim>,
    body: &mut Buffered<impl Chunks>,
) -> Result<Facts, Refusal> {
    let (state, mut wait) = (arrival.state, arrival.state.store_wait());

    let (stage, mut terms) = {
        // 2. Check that the context is known, not spent and not expired.
        let record = spendable_record(arrival, claim.context_id(), &mut wait).await?;

        // 3. Check the endpoint. Then check the sender and the previous request, if the route
        // requires it.
        check_head(arrival, *claim, record)?
    };

    // 4. Only now read, canonicalize and hash the body, and compare the proof.
    let (facts, sealer) = {
        let (proven, sealer) = check_body(arrival, stage, terms.id.as_str(), body).await?;
        let policy = arrival.rules.policy;
        if let Some((policy, field)) =
            policy.zip(proven.current().and_then(VerifiedProof::missing_field))
        {
            state.routes.written.body_lacked_field(policy, field);
        }
        let policy = policy.filter(|_| proven.is_scoped());
        let scope = policy.map_or_else(Scope::default, |policy| policy.scope().clone());
        let (previous, metadata) = (terms.previous.take(), terms.details.metadata.take());
        (Facts(Arc::new(Fields { proven, mode: terms.mode, scope, previous, metadata })), sealer)
    };

    // 5. Spend the context atomically.
    arrival.begin_call(terms.details.user.as_deref(), terms.record_goes_at)?;
    if let Err(error) = spend(state, &facts, terms.expires_at, &mut wait).await {
        return Err(Box::pin(explain_failed_spend(arrival, &facts, error, &terms, &mut wait)).await);
    }

    // Keep the answer only if the sender is the user to whom the context was issued. Without
    // `bind_user` they can differ, and that user could then fetch and decrypt a response that was
    // meant for the sender.
    if let Some((call, sealer)) = arrival.call.zip(sealer) {
        if Holder::from(&terms.details).is_sender(arrival) {
            call.keep_with(sealer);
        } else {
            answer_dropped(state, &terms.id, &Dropped::OtherCaller);
        }
    }
    Ok(facts)
}

async fn spendable_record(
    arrival: Arrival<'_, impl Incoming>,
    id: &ContextId,
    wait: &mut WaitLimit,
) -> Result<Record, Refusal> {
    let state = arrival.state;
    let Some(record) = wait.run(state.store.get(id)).await? else {
        return Err(Box::pin(unknown_context(state, wait)).await);
    };
    // A spent context is reported as spent even after it has expired. "Expired" would suggest that
    // the request never ran.
    if record.spent_at.is_some() {
        let details = decode(record.details.as_deref()).ok();
        return Err(Box::pin(spent_context(arrival, id, details.as_ref(), wait)).await);
    }
    record.check_spendable(state.now().into())?;
    Ok(record)
}

async fn unknown_context(state: &State, wait: &mut WaitLimit) -> Refusal {
    not_in_store(state, StoreError::NotFound.into(), wait).await
}

/// The refusal for a spent context. It carries no answer for ASHv1, which has none. Nor does it if
/// the record's details are unreadable, because the context's owner is then unknown.
async fn spent_context(
    arrival: Arrival<'_, impl Incoming>,
    id: &ContextId,
    details: Option<&ContextDetails>,
    wait: &mut WaitLimit,
) -> Refusal {
    match details.filter(|details| !details.v1) {
        Some(details) => already_spent(arrival, id, details.into(), wait).await,
        None => StoreError::AlreadySpent.into(),
    }
}

fn check_head(
    arrival: Arrival<'_, impl Incoming>,
    claim: Claim,
    record: Record,
) -> Result<(Box<AwaitingBody>, Terms), Refusal> {
    let Arrival { state, rules, .. } = arrival;
    let details: ContextDetails = decode(record.details.as_deref())?;
    let (id, issued_for, expires_at) =
        (record.id.clone(), record.binding.clone(), record.expires_at);
    let record_goes_at = record.keep_until();
    let mode = record.mode.unwrap_or(state.settings.mode);

    let target = Target::for_context(arrival, &issued_for)?;
    let with_seen = |refusal: Refusal| refusal.with_seen(|| target.seen());
    let stage = claim
        .check_context(&target.request(), record, mode, &details, rules.policy)
        .map_err(|error| explain_mismatch(error, &state.routes.gateway, &target, &issued_for))
        .map_err(with_seen)?;
    check_routing(arrival, &issued_for)?;

    Holder::from(&details).check_bindings(arrival).map_err(with_seen)?;

    let previous = details.previous.as_ref();
    let previous_binding = previous.map(|previous| Binding::verbatim(&previous.binding));
    state.routes.check_predecessor(rules.policy, previous_binding.transpose()?.as_ref())?;

    let previous = previous.map(|previous| previous.id.parse()).transpose()?;
    Ok((Box::new(stage), Terms { id, mode, expires_at, record_goes_at, previous, details }))
}

async fn spend(
    state: &State,
    facts: &Facts,
    expires_at: UnixMillis,
    wait: &mut WaitLimit,
) -> Result<(), StoreError> {
    let now = state.now().into();
    if let Some(previous) = facts.previous_context_id() {
        // The context may have expired while the body was arriving. Stop before linking, which
        // would use up the previous request's one continuation on a request that cannot succeed.
        if now >= expires_at {
            return Err(StoreError::Expired);
        }
        // Link before spending. If the link is refused, this context stays unspent, so no further
        // request can chain from it. Linking is idempotent, so all copies of one request pass this
        // step, and the spend then picks one.
        wait.run(state.store.link(previous, facts.context_id())).await?;
    }
    wait.run(state.store.spend(facts.context_id(), facts.0.proven.chain_hash(), now)).await
}

async fn explain_failed_spend(
    arrival: Arrival<'_, impl Incoming>,
    facts: &Facts,
    error: StoreError,
    terms: &Terms,
    wait: &mut WaitLimit,
) -> Refusal {
    let error = match error {
        // A store says "expired" even if the context is also spent. Another copy may have spent it
        // while this body was arriving, so check, and report "spent" in that case.
        StoreError::Expired => match wait.run(arrival.state.store.get(&terms.id)).await {
            Ok(Some(Record { spent_at: Some(_), .. })) => StoreError::AlreadySpent,
            Ok(_) => StoreError::Expired,
            Err(failure) => return failure.into(),
        },
        error => error,
    };
    match error {
        StoreError::AlreadySpent => {
            spent_context(arrival, &terms.id, Some(&terms.details), wait).await
        }
        StoreError::NotFound => unknown_context(arrival.state, wait).await,
        // The link may have been stored. If so, only this context can continue the chain, so advise
        // against fetching a new one.
        StoreError::TimedOut | StoreError::Overloaded | StoreError::Backend(_)
            if facts.previous_context_id().is_some() =>
        {
            Refusal::store_failed(
                error,
                "send the same signed request again or start the chain again, since a new \
                 context may not be able to continue it",
            )
        }
        error => error.into(),
    }
}
