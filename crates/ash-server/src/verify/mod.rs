//! The checks, in their order. Nothing is written until all have passed.

mod scheme;

use std::sync::Arc;

use ash_core::{Binding, BodyKind, ContextId, ErrorCode, Mode, Request, Scope};
use ash_scope_policy::Policy;
use ash_store::{Record, StoreError, UnixMillis};
use bytes::Bytes;
use futures_util::Stream;

use crate::adapter::{Adapter, Buffered, header};
use crate::body::Unread;
use crate::details::Details;
use crate::facts::Fields;
use crate::{Facts, Refusal, Server};
pub(crate) use scheme::Proven;
use scheme::{AwaitingBody, Claim};

/// A larger body would hold an async worker for more than about 100 µs.
const MAX_INLINE_BODY: usize = 32 * 1024;

/// What a request's context and route say about it, once all but its body has passed.
struct Terms<'a> {
    mode: Mode,
    policy: Option<&'a Policy>,
    previous: Option<ContextId>,
    metadata: Option<String>,
    expires_at: UnixMillis,
}

impl<A: Adapter> Server<A> {
    /// Whatever is in scope at an `await` is part of a future that frameworks copy and allocate for
    /// each request. Hence the blocks, the box, and the steps in functions that do not wait.
    pub(crate) async fn verify<E>(
        &self,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> Result<Facts, Refusal> {
        let (store, mut budget) = (&self.0.store, self.budget());

        let (stage, terms) = {
            let now = self.now();
            let claim = Claim::read::<A>(request, &self.0.settings, now.into())?;
            let record = budget.run(store.get(claim.context_id())).await?;
            self.check_record(request, claim, record.ok_or(StoreError::NotFound)?, now.into())?
        };

        let expires_at = terms.expires_at;
        let facts = {
            let (kind, bytes) = self.read_body(request, body).await?;
            let proven = if bytes.len() <= MAX_INLINE_BODY {
                stage.check_body(kind.with(&bytes))?
            } else {
                self.check_large_body(stage, kind, bytes).await?
            };
            terms.into_facts(proven)
        };

        // Linking comes first: a refused continuation must not count as spent, or a third request
        // could follow it. Copies of one request all link, and then race for the spend.
        let now = self.now().into();
        if let Some(previous) = facts.previous_context_id() {
            // Or a slow body would use up the predecessor and still be refused.
            if now >= expires_at {
                return Err(StoreError::Expired.into());
            }
            budget.run(store.link(previous, facts.context_id())).await?;
        }
        budget.run(store.spend(facts.context_id(), facts.0.proven.chain_hash(), now)).await?;
        Ok(facts)
    }

    /// The context, the endpoint, the caller and the route's predecessor.
    fn check_record(
        &self,
        request: &A::Request,
        claim: Claim,
        record: Record,
        now: UnixMillis,
    ) -> Result<(Box<AwaitingBody>, Terms<'_>), Refusal> {
        let routes = &self.0.settings.routes;
        record.check_spendable(now)?;
        let details = Details::decode(record.details.as_deref())?;
        let policy = routes.policy(&record.binding);
        let (mode, expires_at) = (record.mode.unwrap_or(self.0.settings.mode), record.expires_at);

        let (path, query) = A::path_and_query(request);
        let path = routes.public_path(path);
        let head = Request::new(A::method(request), &path).query(query);
        let caller = self.check_caller(request, &record.binding, &details);
        let routing = routes.check_routing(&path, &record.binding);
        let stage = Box::new(claim.check_context(&head, record, mode, &details, policy)?);
        routing.and(caller)?;

        let previous = details.previous.as_ref();
        let previous_binding = previous.map(|previous| Binding::verbatim(&previous.binding));
        routes.check_predecessor(policy, previous_binding.transpose()?.as_ref())?;
        let previous = previous.map(|previous| previous.id.parse()).transpose()?;
        Ok((stage, Terms { mode, policy, previous, metadata: details.metadata, expires_at }))
    }

    fn check_caller(
        &self,
        request: &A::Request,
        binding: &Binding,
        issued: &Details,
    ) -> Result<(), Refusal> {
        fn compare<T: PartialEq>(
            what: &str,
            issued: Option<T>,
            now: Option<T>,
        ) -> Result<(), Refusal> {
            let message = match issued {
                None => format!(
                    "this route is bound to the {what}, but the context was issued without one"
                ),
                Some(_) if issued != now => format!("the context was issued to another {what}"),
                Some(_) => return Ok(()),
            };
            Err(Refusal::new(ErrorCode::BindingMismatch, message))
        }

        let settings = &self.0.settings;
        if settings.routes.binds_address(binding) {
            compare(
                "client address",
                issued.address,
                Some(settings.proxies.client::<A>(request)?),
            )?;
        }
        if settings.routes.binds_user(binding) {
            compare("user", issued.user.as_ref(), self.user(request).as_ref())?;
        }
        Ok(())
    }

    async fn read_body<E>(
        &self,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> Result<(BodyKind, Bytes), Refusal> {
        let settings = &self.0.settings;
        let kind = match BodyKind::from_headers(A::headers(request)) {
            Ok(BodyKind::Raw) if !settings.raw_bodies => Err(Refusal::new(
                ErrorCode::UnsupportedContentType,
                "the Content-Type must be application/json, a +json type or \
                 application/x-www-form-urlencoded",
            )),
            kind => kind.map_err(Refusal::from),
        };
        // An empty body may have any type, so one byte is enough to refuse an unsupported one.
        let limit = if kind.is_ok() { settings.max_body_bytes } else { 0 };
        let length = header::<A>(request, "content-length");
        match (body.read(length, limit, settings.body_timeout).await, kind) {
            (Err(Unread::OverLimit(_)), Err(unsupported)) => Err(unsupported),
            (read, kind) => Ok((kind.unwrap_or(BodyKind::Raw), read?)),
        }
    }

    async fn check_large_body(
        &self,
        stage: Box<AwaitingBody>,
        kind: BodyKind,
        bytes: Bytes,
    ) -> Result<Proven, Refusal> {
        // The permit also bounds the memory that canonical forms take at once.
        let permit = Arc::clone(&self.0.cores).acquire_owned().await;
        let work = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            stage.check_body(kind.with(&bytes))
        });
        Ok(work
            .await
            .map_err(|_| Refusal::new(ErrorCode::Internal, "the server is shutting down"))??)
    }
}

impl Terms<'_> {
    fn into_facts(self, proven: Proven) -> Facts {
        let Self { mode, policy, previous, metadata, .. } = self;
        let policy = policy.filter(|_| proven.is_scoped());
        let scope = policy.map_or_else(Scope::default, |policy| policy.scope().clone());
        Facts(Arc::new(Fields { proven, mode, scope, previous, metadata }))
    }
}
