//! Issuing a context.

mod draft;
mod issued;
mod route;

use ash_core::{ChainHash, ContextId, ErrorCode, Nonce, Scope};
use ash_store::{Record, UnixMillis};

use crate::adapter::Adapter;
use crate::budget::Budget;
use crate::config::MAX_LIFETIME;
use crate::details::{Details, Previous};
use crate::{Refusal, Server, report};
pub use draft::Draft;
pub use issued::IssuedContext;

impl<A: Adapter> Server<A> {
    /// Issues a context from the application's own handler.
    ///
    /// Policies apply as on the context route. The rate limit and the
    /// [`on_issue`](crate::Builder::on_issue) hook do not.
    pub async fn issue(&self, draft: Draft) -> Result<IssuedContext, Refusal> {
        let binding = draft.binding.clone();
        let issued = self.create(draft, &mut self.budget()).await;
        issued
            .inspect_err(|refusal| report::refused(refusal, binding.method(), binding.path(), true))
    }

    async fn create(&self, draft: Draft, budget: &mut Budget) -> Result<IssuedContext, Refusal> {
        let (settings, now) = (&self.0.settings, UnixMillis::from(self.now()));
        let policy = settings.routes.policy(&draft.binding);
        let predecessor = match &draft.previous {
            Some(id) => Some(self.predecessor(id, &draft, now, budget).await?),
            None => None,
        };
        settings
            .routes
            .check_predecessor(policy, predecessor.as_ref().map(|(record, _)| &record.binding))?;

        let mut expires_at = now + draft.lifetime.unwrap_or(settings.lifetime).min(MAX_LIFETIME);
        if let Some((previous, _)) = &predecessor {
            // Spending this context will need the previous one's record.
            expires_at = expires_at.min(previous.keep_until());
        }
        let issued = IssuedContext {
            id: ContextId::generate()?,
            nonce: draft.with_nonce.then(Nonce::generate).transpose()?,
            binding: draft.binding.to_string(),
            expires_at,
            mode: draft.mode.unwrap_or(settings.mode),
            scope: policy.map_or_else(Scope::default, |policy| policy.scope().clone()),
            previous: predecessor.as_ref().map(|(_, hash)| *hash),
        };
        #[cfg(feature = "v1")]
        let issued = if draft.v1 { self.as_v1(issued, &draft)? } else { issued };

        let Draft { binding, v1, address, user, metadata, .. } = draft;
        let previous = predecessor.map(|(record, hash)| Previous {
            id: record.id.to_string(),
            binding: record.binding.to_string(),
            hash: hash.to_string(),
        });
        let mut record = Record::new(issued.id.clone(), binding, now, expires_at);
        record.nonce = issued.nonce.clone();
        record.mode = Some(issued.mode);
        record.details = Details { v1, address, user, previous, metadata }.encode()?;
        budget.run(self.0.store.insert(record)).await?;
        report::issued();
        Ok(issued)
    }

    /// The spent record that a draft wants to continue, and the hash of its proof.
    async fn predecessor(
        &self,
        id: &ContextId,
        draft: &Draft,
        now: UnixMillis,
        budget: &mut Budget,
    ) -> Result<(Record, ChainHash), Refusal> {
        let broken = |why| Refusal::new(ErrorCode::ChainBroken, why);
        let record =
            budget.run(self.0.store.get(id)).await?.filter(|record| now < record.keep_until());
        let record = record.ok_or_else(|| broken("the previous context is unknown or too old"))?;
        if Details::decode(record.details.as_deref())?.user != draft.user {
            return Err(broken("the previous context was issued to another user"));
        }
        if record.next.is_some() {
            return Err(broken("the previous request was already continued"));
        }
        let hash = record.proof_hash;
        Ok((
            record,
            hash.ok_or_else(|| broken("no accepted request has spent the previous context"))?,
        ))
    }

    #[cfg(feature = "v1")]
    fn as_v1(&self, issued: IssuedContext, draft: &Draft) -> Result<IssuedContext, Refusal> {
        if self.0.settings.v1.is_none() {
            let message = "the server issues ASHv1 contexts only if built with `allow_weak_v1`";
            return Err(Refusal::new(ErrorCode::Internal, message));
        }
        if draft.previous.is_some() {
            return Err(Refusal::new(
                ErrorCode::ChainBroken,
                "an ASHv1 proof cannot continue a chain",
            ));
        }
        let context = ash_core::v1::Context::new(
            issued.id.clone(),
            issued.nonce.clone(),
            &draft.binding,
            issued.mode,
        )?;
        Ok(IssuedContext { binding: context.binding(), scope: Scope::default(), ..issued })
    }
}
