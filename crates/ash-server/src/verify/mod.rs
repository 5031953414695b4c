//! The checks, in their order. Nothing is written until all have passed.

mod scheme;

use std::sync::Arc;

use ash_core::{Binding, BodyKind, ContextId, ErrorCode, Request, Scope};
use ash_store::StoreError;
use bytes::Bytes;
use futures_util::Stream;

use crate::adapter::{Adapter, Buffered, header};
use crate::body::Unread;
use crate::details::Details;
use crate::facts::Fields;
use crate::{Facts, Refusal, Server};
use scheme::{AwaitingBody, Claim, Proven};

/// A larger body would hold an async worker for more than about 100 µs.
const MAX_INLINE_BODY: usize = 32 * 1024;

impl<A: Adapter> Server<A> {
    pub(crate) async fn verify<E>(
        &self,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> Result<Facts, Refusal> {
        let (store, settings, mut budget) = (&self.0.store, &self.0.settings, self.budget());
        let now = self.now();

        // The headers and the timestamp.
        let claim = Claim::read::<A>(request, settings, now.into())?;

        // The context.
        let record =
            budget.run(store.get(claim.context_id())).await?.ok_or(StoreError::NotFound)?;
        record.check_spendable(now.into())?;
        let details = Details::decode(record.details.as_deref())?;

        // The endpoint, the caller and the route's predecessor.
        let policy = settings.routes.policy(&record.binding);
        let mode = record.mode.unwrap_or(settings.mode);
        let (path, query) = A::path_and_query(request);
        let path = settings.routes.public_path(path);
        let head = Request::new(A::method(request), &path).query(query);
        let caller = self.check_caller(request, &record.binding, &details);
        let routing = settings.routes.check_routing(&path, &record.binding);
        let expires_at = record.expires_at;
        let stage = claim.check_context(&head, record, mode, &details, policy)?;
        routing.and(caller)?;
        let previous = details.previous.as_ref();
        let previous_binding = previous.map(|previous| Binding::verbatim(&previous.binding));
        settings.routes.check_predecessor(policy, previous_binding.transpose()?.as_ref())?;
        let previous: Option<ContextId> =
            previous.map(|previous| previous.id.parse()).transpose()?;

        // The body and the proof.
        let (kind, bytes) = self.read_body(request, body).await?;
        let proven = self.check_body(stage, kind, bytes).await?;

        // Linking comes first: a refused continuation must not count as spent, or a third request
        // could follow it. Copies of one request all link, and then race for the spend.
        let now = self.now().into();
        if let Some(previous) = &previous {
            // Or a slow body would use up the predecessor and still be refused.
            if now >= expires_at {
                return Err(StoreError::Expired.into());
            }
            budget.run(store.link(previous, &proven.context_id)).await?;
        }
        budget.run(store.spend(&proven.context_id, proven.hash, now)).await?;

        let scope =
            policy.filter(|_| proven.is_scoped).map_or_else(Scope::default, |p| p.scope().clone());
        let Proven { context_id, binding, signed, .. } = proven;
        let metadata = details.metadata;
        Ok(Facts(Arc::new(Fields { context_id, binding, mode, signed, scope, previous, metadata })))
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

    async fn check_body(
        &self,
        stage: AwaitingBody,
        kind: BodyKind,
        bytes: Bytes,
    ) -> Result<Proven, Refusal> {
        if bytes.len() <= MAX_INLINE_BODY {
            return Ok(stage.check_body(kind.with(&bytes))?);
        }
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
