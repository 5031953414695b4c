//! A request that is signed with a context of its own. Nothing is written until its proof holds.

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

/// What is still needed of a record once the request's head has passed.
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
        // 2. The context: known, not spent, not expired.
        let record = wait.run(state.store.get(claim.context_id())).await?;
        let Some(record) = record else { return Err(unknown_context(state, &mut wait).await) };
        // A spent context is reported as spent even after it has expired. "Expired" would suggest
        // that the request never ran.
        if record.spent_at.is_some() {
            let details = decode(record.details.as_deref()).ok();
            return Err(
                Box::pin(spent_context(arrival, &record.id, details.as_ref(), &mut wait)).await
            );
        }
        record.check_spendable(state.now().into())?;

        // 3. The endpoint, then the caller and the predecessor where the route asks for them.
        check_head(arrival, *claim, record)?
    };

    // 4. Only now the body is read, canonicalized and hashed, and the proof compared.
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

    // 5. The context is spent atomically.
    arrival.begin_call(terms.details.user.as_deref(), terms.record_goes_at)?;
    if let Err(error) = spend(state, &facts, terms.expires_at, &mut wait).await {
        return Err(Box::pin(explain_failed_spend(arrival, &facts, error, &terms, &mut wait)).await);
    }

    // The handler answers the sender, but it is the context's holder who could fetch and open a
    // kept answer. On a route without `bind_user`, those can be two people.
    if let Some((call, sealer)) = arrival.call.zip(sealer) {
        if Holder::from(&terms.details).is_sender(arrival) {
            call.keep_with(sealer);
        } else {
            answer_dropped(state, &terms.id, &Dropped::OtherCaller);
        }
    }
    Ok(facts)
}

async fn unknown_context(state: &State, wait: &mut WaitLimit) -> Refusal {
    not_in_store(state, StoreError::NotFound.into(), wait).await
}

/// ASHv1 has no answers. Nor does a record whose details, and so whose holder, cannot be read.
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
        // The context may have expired while the body arrived. Linking would then use up the
        // predecessor for a request that the spend is sure to refuse.
        if now >= expires_at {
            return Err(StoreError::Expired);
        }
        // The link comes before the spend. If it is refused, this context stays unspent, and so no
        // third request can follow it. Copies of one request all link, and then race for the spend.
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
        // Stores report expiry first, but a copy may have spent the context while this body arrived.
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
        // The predecessor may by now be linked to this context, and then no other can continue it.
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
