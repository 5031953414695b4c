//! Issuing a context.

use ash_core::book::PageId;
use ash_core::{ChainHash, ContextId, ErrorCode, Nonce, Scope};
use ash_store::{Record, UnixMillis};

use super::issued::IssuedContext;
use crate::draft::Draft;
use crate::request::bound_headers::BoundHeaders;
use crate::response::{Refusal, report};
use crate::state::State;
use crate::state::details::{ContextDetails, Previous, decode, encode};
use crate::state::settings::MAX_LIFETIME;
use crate::wait::WaitLimit;

pub(crate) async fn issue_context(
    state: &State,
    draft: Draft,
    wait: &mut WaitLimit,
) -> Result<IssuedContext, Refusal> {
    let (settings, now) = (&state.settings, UnixMillis::from(state.now()));
    let policy = state.routes.policy_for(&draft.binding);
    let headers = BoundHeaders::of(&settings.bound_headers, &draft.headers)?;
    let predecessor = match &draft.previous {
        Some(id) => Some(find_predecessor(state, id, &draft, headers.as_ref(), now, wait).await?),
        None => None,
    };
    state
        .routes
        .check_predecessor(policy, predecessor.as_ref().map(|(record, _)| &record.binding))?;

    let mut expires_at = now + draft.lifetime.unwrap_or(settings.lifetime).min(MAX_LIFETIME);
    if let Some((previous, _)) = &predecessor {
        // Expire no later than the previous context's record is deleted, because spending this
        // context links to that record.
        expires_at = expires_at.min(previous.keep_until());
    }
    let issued = IssuedContext {
        id: ContextId::generate()?,
        nonce: draft.with_nonce.then(Nonce::generate).transpose()?,
        binding: draft.binding.to_string(),
        expires_at,
        mode: draft.mode.unwrap_or(settings.mode),
        scope: policy.map_or_else(Scope::default, |policy| policy.scope().clone()),
        keeps_answer: state.announces_answers()
            && !draft.v1
            && state.routes.keeps_answer_for(&draft.binding),
        previous: predecessor.as_ref().map(|(_, hash)| *hash),
    };
    #[cfg(feature = "v1")]
    let issued = if draft.v1 { as_v1(state, issued, &draft)? } else { issued };

    let Draft { binding, v1, address, user, metadata, .. } = draft;
    let previous = predecessor.map(|(record, hash)| Previous {
        id: record.id.to_string(),
        binding: record.binding.to_string(),
        hash: hash.to_string(),
    });
    let mut record = Record::new(issued.id.clone(), binding, now, expires_at);
    record.nonce = issued.nonce.clone();
    record.mode = Some(issued.mode);
    record.details = encode(&ContextDetails { v1, address, user, headers, previous, metadata })?;
    wait.run(state.store.insert(record)).await?;
    report::issued();
    Ok(issued)
}

/// Checks that a draft may continue the chain from context `id`. Returns that context's record, and
/// the hash of the proof that spent it.
async fn find_predecessor(
    state: &State,
    id: &ContextId,
    draft: &Draft,
    headers: Option<&BoundHeaders>,
    now: UnixMillis,
    wait: &mut WaitLimit,
) -> Result<(Record, ChainHash), Refusal> {
    let broken = |why| Refusal::new(ErrorCode::ChainBroken, why);
    if PageId::of(id).is_some() {
        return Err(broken(
            "a page of a book cannot start a chain; the server must leave the first route out of \
             its books with `no_books`",
        ));
    }
    let record = wait.run(state.store.get(id)).await?.filter(|record| now < record.keep_until());
    let record = record.ok_or_else(|| broken("the previous context is unknown or too old"))?;
    let details: ContextDetails = decode(record.details.as_deref())?;
    if details.user != draft.user {
        return Err(broken("the previous context was issued to another user"));
    }
    if details.headers.as_ref() != headers {
        return Err(broken(
            "the previous context was issued for other values of the bound headers",
        ));
    }
    if record.next.is_some() {
        return Err(broken(
            "the previous request was already continued; send that continuation again if the \
             store failed it, or start the chain again",
        ));
    }
    let hash = record.proof_hash;
    Ok((record, hash.ok_or_else(|| broken("no accepted request has spent the previous context"))?))
}

#[cfg(feature = "v1")]
fn as_v1(state: &State, issued: IssuedContext, draft: &Draft) -> Result<IssuedContext, Refusal> {
    if state.settings.v1.is_none() {
        let message = "the server issues ASHv1 contexts only if built with `allow_weak_v1`";
        return Err(Refusal::new(ErrorCode::Internal, message));
    }
    if draft.previous.is_some() {
        return Err(Refusal::new(ErrorCode::ChainBroken, "an ASHv1 proof cannot continue a chain"));
    }
    let (id, nonce) = (issued.id.clone(), issued.nonce.clone());
    let context = ash_core::v1::Context::new(id, nonce, &draft.binding, issued.mode)?;
    Ok(IssuedContext { binding: context.binding(), scope: Scope::default(), ..issued })
}
