//! Whether a request is verified at all, and what becomes of it afterwards.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use ash_core::headers::PROOF;
use bytes::Bytes;
use futures_util::Stream;

use super::Adapter;
use super::outcome::Outcome;
use super::server::Server;
#[cfg(feature = "test-util")]
use super::testing::Sighting;
use crate::answers::{Call, Claim, KeptCall, Ticket};
use crate::body::Buffered;
use crate::request::Incoming;
use crate::response::{Reply, report};
use crate::routes::Rules;
use crate::verify::{Arrival, Facts, verify};

impl<A: Adapter> Server<A> {
    /// For middleware: the guard that a request must pass, or `None` if it goes on untouched.
    pub fn screen(&self, request: &A::Request) -> Option<Guard<'_, A>> {
        // The test helper's requests all get a guard, which ends them.
        #[cfg(feature = "test-util")]
        if self.0.probes.catch(&self.hooked(request), |path| Sighting::Middleware {
            path,
            is_skipped: self.is_skipped(request),
        }) {
            return Some(self.guard_for(request));
        }
        // A client has no context before it has asked for one.
        if self.is_context_request(request) {
            return None;
        }
        // An outer layer of this server has spent the context, so a second look would see a replay.
        if self.own_outcome(request).is_some() {
            return None;
        }
        // Report-only mode changes no response, so the application answers its own preflights.
        if self.0.state.settings.report_only && self.is_preflight(request) {
            return None;
        }
        if self.is_skipped(request) {
            return None;
        }
        // `protect` may leave the route out.
        let guard = self.guard_for(request);
        if !guard.rules.is_protected {
            if self.has_proof(request) {
                self.0.state.routes.written.signed_request_passed_unverified();
            }
            return None;
        }
        Some(guard)
    }

    /// Whether [`screen`](Self::screen) gives a guard.
    #[deprecated(note = "use `screen(request).is_some()`, and keep the guard to verify with")]
    pub fn must_guard(&self, request: &A::Request) -> bool {
        self.screen(request).is_some()
    }

    /// [`Guard::verify`] for a request, whatever [`screen`](Self::screen) would say of it.
    #[deprecated(note = "use `screen` and `Guard::verify` in middleware, or `require` elsewhere")]
    pub async fn guard<E>(
        &self,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> Result<Outcome<A>, A::Response> {
        self.guard_for(request).verify(request, body).await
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
            None => {
                let guard = Guard { report_only: false, ..self.guard_for(request) };
                guard.verify(request, body).await?
            }
        };
        let facts = outcome.verdict.clone().map_err(|refusal| self.refuse(request, refusal))?;
        Ok((facts, outcome))
    }

    pub(crate) fn guard_for(&self, request: &A::Request) -> Guard<'_, A> {
        let state = &self.0.state;
        let rules = state.routes.for_request(A::method(request), A::path_and_query(request).0);
        Guard { server: self, rules, report_only: state.settings.report_only }
    }

    /// Whether the application has exempted the request. It cannot exempt a signed one on a route
    /// that keeps answers, since clients send copies there.
    fn is_skipped(&self, request: &A::Request) -> bool {
        self.0.hooks.skip.as_ref().is_some_and(|skip| skip(request))
            && !(self.has_proof(request) && self.guard_for(request).rules.keeps_answer)
    }

    fn has_proof(&self, request: &A::Request) -> bool {
        self.hooked(request).header(PROOF).is_some()
    }

    fn is_context_request(&self, request: &A::Request) -> bool {
        self.0.has_context_route.load(Relaxed)
            && A::method(request) == "POST"
            && A::path_and_query(request).0 == self.0.state.settings.context_path
    }

    fn is_preflight(&self, request: &A::Request) -> bool {
        A::method(request) == "OPTIONS"
            && self.hooked(request).header("access-control-request-method").is_some()
    }

    /// Another server's verdict does not count: its rules may be laxer.
    fn own_outcome(&self, request: &A::Request) -> Option<Outcome<A>> {
        A::outcome(request).filter(|outcome| Arc::ptr_eq(&outcome.server.0, &self.0))
    }
}

/// The rules that one request must pass. From [`Server::screen`].
#[must_use = "the request is not verified yet"]
pub struct Guard<'s, A: Adapter> {
    server: &'s Server<A>,
    rules: Rules<'s>,
    report_only: bool,
}

impl<A: Adapter> Guard<'_, A> {
    /// If the request's route keeps answers: the call to verify it through, in place of this guard.
    pub fn kept_call(&self) -> Option<KeptCall<A>> {
        self.rules.keeps_answer.then(|| KeptCall::new(self.server.clone()))
    }

    /// If the request's route keeps answers, and this server's answers layer has given it a ticket:
    /// the claim to [verify it under](Self::verify_claimed). No `kept_call` is needed then.
    #[doc(hidden)]
    pub fn claim(&self, ticket: Option<&Ticket>) -> Option<Claim> {
        ticket.filter(|_| self.rules.keeps_answer)?.claim(&self.server.0.state)
    }

    /// As [`verify`](Self::verify), for a request whose answer is kept by the answers layer if it
    /// has a claim.
    #[doc(hidden)]
    pub fn verify_claimed<E>(
        self,
        claim: Option<&Claim>,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> impl Future<Output = Result<Outcome<A>, A::Response>> {
        self.verify_call(request, body, claim.map(|claim| &*claim.0))
    }

    /// Verifies the request that was screened. Gives the outcome to store with it before passing
    /// it on, or the response to send instead.
    pub async fn verify<E>(
        self,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> Result<Outcome<A>, A::Response> {
        if self.rules.keeps_answer {
            self.server.0.state.warned.answer_without_middleware.call_once(|| {
                report::doubtful_option(
                    "`keep_answers` names a route that is verified without ASH's middleware, as by \
                     `Verified` alone, so its answers are not kept; put it behind the middleware",
                );
            });
        }
        self.verify_call(request, body, None).await
    }

    pub(crate) async fn verify_call<E>(
        self,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
        call: Option<&Call>,
    ) -> Result<Outcome<A>, A::Response> {
        let Self { server, rules, report_only } = self;
        #[cfg(feature = "test-util")]
        if server.0.probes.catch(&server.hooked(request), |path| Sighting::Extractor { path }) {
            return Err(A::respond(Reply::empty(204)));
        }
        // A preflight cannot carry a proof, and must not reach a handler that takes any method.
        if server.is_preflight(request) {
            return Err(A::respond(Reply::empty(204)));
        }

        let (state, hooked) = (&server.0.state, server.hooked(request));
        let refusal = match verify(Arrival { state, request: &hooked, rules, call }, body).await {
            Ok(facts) => {
                report::verified();
                call.into_iter().for_each(Call::set_verified);
                return Ok(Outcome { server: server.clone(), verdict: Ok(facts) });
            }
            Err(refusal) => refusal,
        };

        // Report-only mode makes two exceptions. A handler would take a part of a broken body for
        // the whole. And where answers are kept, clients send copies and rely on their refusal.
        let enforced =
            !report_only || body.is_broken() || (rules.keeps_answer && refusal.may_be_of_a_copy());
        state.report_refusal(&refusal, hooked.logged(), enforced);
        if enforced {
            return Err(server.refuse(request, refusal));
        }
        // The handler is about to run, so nothing may tell the client that it has not.
        Ok(Outcome { server: server.clone(), verdict: Err(refusal.with_settlement(None)) })
    }
}

impl<A: Adapter> fmt::Debug for Guard<'_, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard").field("rules", &self.rules).finish_non_exhaustive()
    }
}
