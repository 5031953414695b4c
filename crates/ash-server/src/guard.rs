//! Whether a request is verified at all, and what becomes of it afterwards.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ash_core::ErrorCode;
use bytes::Bytes;
use futures_util::Stream;

use crate::adapter::{Adapter, Buffered, Reply, header};
use crate::{CONTEXT_PATH, Facts, Refusal, Server, report};

/// What a server found. The adapter stores it with the request, for extractors and inner layers.
pub struct Outcome<A: Adapter> {
    server: Server<A>,
    /// A refusal gets this far only in report-only mode.
    verdict: Result<Facts, Refusal>,
}

impl<A: Adapter> Outcome<A> {
    /// The server that decided.
    pub fn server(&self) -> &Server<A> {
        &self.server
    }

    /// The facts, if the request was verified.
    pub fn facts(&self) -> Option<&Facts> {
        self.verdict.as_ref().ok()
    }

    /// For an extractor: the facts that middleware left with a request, or else the response.
    pub fn require_facts(request: &A::Request) -> Result<Facts, A::Response> {
        match A::outcome(request) {
            Some(Self { server, verdict }) => {
                verdict.map_err(|refusal| server.refusal_response(refusal))
            }
            None => Err(Self::misconfigured(
                request,
                "the handler needs a verified request, but no ASH layer or middleware checked this \
                 one; add it to the route, and see that no skip or protect rule leaves the route out",
            )),
        }
    }

    /// The response for a request that found no server, which is the application's mistake.
    pub fn misconfigured(request: &A::Request, message: &'static str) -> A::Response {
        let refusal = Refusal::new(ErrorCode::Internal, message);
        report::refused(&refusal, A::method(request), A::path_and_query(request).0, true);
        let mut response = A::respond(refusal.reply());
        A::attach(refusal, &mut response);
        response
    }
}

impl<A: Adapter> Server<A> {
    /// For middleware: whether to [`guard`](Self::guard) a request, or pass it on untouched.
    pub fn must_guard(&self, request: &A::Request) -> bool {
        let (method, (path, _)) = (A::method(request), A::path_and_query(request));
        let asks_for_context =
            method == "POST" && path == CONTEXT_PATH && self.0.has_context_route.load(Relaxed);
        !(asks_for_context
            || self.own_outcome(request).is_some()
            || (self.0.settings.report_only && is_preflight::<A>(request))
            || self.0.hooks.skip.as_ref().is_some_and(|skip| skip(request)))
            && self.0.settings.routes.is_protected(method, path)
    }

    /// For middleware: verifies a request. Gives the outcome to store with it before passing it
    /// on, or the response to send instead.
    pub async fn guard<E>(
        &self,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> Result<Outcome<A>, A::Response> {
        self.decide(request, body, self.0.settings.report_only).await
    }

    /// For a body extractor: verifies a request unless this server already has. No skip rule or
    /// report-only setting lets a request past this.
    pub async fn require<E>(
        &self,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> Result<(Facts, Outcome<A>), A::Response> {
        let outcome = match self.own_outcome(request) {
            Some(outcome) => outcome,
            None => self.decide(request, body, false).await?,
        };
        let facts = outcome.verdict.clone().map_err(|refusal| self.refusal_response(refusal))?;
        Ok((facts, outcome))
    }

    async fn decide<E>(
        &self,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
        report_only: bool,
    ) -> Result<Outcome<A>, A::Response> {
        // A preflight cannot carry a proof, and must not reach a handler that takes any method.
        if is_preflight::<A>(request) {
            return Err(A::respond(Reply::empty(204)));
        }
        let verdict = self.verify(request, body).await;
        match &verdict {
            Ok(_) => report::verified(),
            Err(refusal) => {
                let enforced = !report_only || body.is_broken();
                report::refused(
                    refusal,
                    A::method(request),
                    A::path_and_query(request).0,
                    enforced,
                );
                if enforced {
                    return Err(self.refusal_response(refusal.clone()));
                }
            }
        }
        Ok(Outcome { server: self.clone(), verdict })
    }

    /// Another server's verdict does not count: its rules may be laxer.
    fn own_outcome(&self, request: &A::Request) -> Option<Outcome<A>> {
        A::outcome(request).filter(|outcome| Arc::ptr_eq(&outcome.server.0, &self.0))
    }
}

fn is_preflight<A: Adapter>(request: &A::Request) -> bool {
    A::method(request) == "OPTIONS"
        && header::<A>(request, "access-control-request-method").is_some()
}

impl<A: Adapter> Clone for Outcome<A> {
    fn clone(&self) -> Self {
        Self { server: self.server.clone(), verdict: self.verdict.clone() }
    }
}

impl<A: Adapter> fmt::Debug for Outcome<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outcome").field("verdict", &self.verdict).finish_non_exhaustive()
    }
}
