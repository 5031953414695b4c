//! Decides which requests are verified, and whether a refusal is enforced.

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
    /// For middleware: decides whether a request must be verified. Returns the [`Guard`] to verify
    /// it with, or `None` if the request should pass unverified.
    pub fn screen(&self, request: &A::Request) -> Option<Guard<'_, A>> {
        // A probe from `check_routes` always gets a guard, which stops it before it reaches a
        // handler.
        #[cfg(feature = "test-util")]
        if self.0.probes.catch(&self.hooked(request), |path| Sighting::Middleware {
            path,
            is_skipped: self.is_skipped(request),
        }) {
            return Some(self.guard_for(request));
        }
        // A request to the context route cannot be signed, because the client has no context yet.
        if self.is_context_request(request) {
            return None;
        }
        // An outer layer of this server has already checked the request. Verifying it again would
        // refuse it as a replay.
        if self.own_outcome(request).is_some() {
            return None;
        }
        // Report-only mode must not change responses, so leave CORS preflights to the application.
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

    /// Whether [`screen`](Self::screen) returns a guard.
    #[deprecated(note = "use `screen(request).is_some()`, and keep the guard to verify with")]
    pub fn must_guard(&self, request: &A::Request) -> bool {
        self.screen(request).is_some()
    }

    /// Verifies a request as [`Guard::verify`] does, even if [`screen`](Self::screen) would let it
    /// pass.
    #[deprecated(note = "use `screen` and `Guard::verify` in middleware, or `require` elsewhere")]
    pub async fn guard<E>(
        &self,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> Result<Outcome<A>, A::Response> {
        self.guard_for(request).verify(request, body).await
    }

    /// For a body extractor: verifies a request, unless this server already has. An unverified
    /// request always gets an error response, in spite of `skip`, `protect` and report-only mode.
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

    /// Whether the `skip` hook exempts the request. It cannot exempt a signed request on a route
    /// that keeps answers. Clients resend there, so the handler could run twice.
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

    /// The outcome that this server has stored in the request. Another server's outcome does not
    /// count, because its rules may be less strict.
    fn own_outcome(&self, request: &A::Request) -> Option<Outcome<A>> {
        A::outcome(request).filter(|outcome| Arc::ptr_eq(&outcome.server.0, &self.0))
    }
}

/// Verifies one request against its route's rules. [`Server::screen`] returns it.
#[must_use = "the request is not verified yet"]
pub struct Guard<'s, A: Adapter> {
    server: &'s Server<A>,
    rules: Rules<'s>,
    report_only: bool,
}

impl<A: Adapter> Guard<'_, A> {
    /// Returns a [`KeptCall`] if the request's route keeps answers. Verify the request through
    /// that, instead of through this guard.
    pub fn kept_call(&self) -> Option<KeptCall<A>> {
        self.rules.keeps_answer.then(|| KeptCall::new(self.server.clone()))
    }

    /// Claims the call that this server's answers layer has opened, if there is one and the route
    /// keeps answers. Pass the claim to [`verify_claimed`](Self::verify_claimed), and do not use
    /// `kept_call`.
    #[doc(hidden)]
    pub fn claim(&self, ticket: Option<&Ticket>) -> Option<Claim> {
        ticket.filter(|_| self.rules.keeps_answer)?.claim(&self.server.0.state)
    }

    /// Like [`verify`](Self::verify). With a claim, the answers layer keeps the request's response.
    #[doc(hidden)]
    pub fn verify_claimed<E>(
        self,
        claim: Option<&Claim>,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> impl Future<Output = Result<Outcome<A>, A::Response>> {
        self.verify_call(request, body, claim.map(|claim| &*claim.0))
    }

    /// Verifies the request that was given to [`Server::screen`], and spends its context.
    ///
    /// On `Ok`, store the outcome in the request and call the handler. On `Err`, send that response
    /// instead.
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
        // Respond to a CORS preflight here. It cannot carry a proof, and it must not reach a
        // handler that accepts any method.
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

        // Even report-only mode enforces two kinds of refusal. One is a truncated body, which a
        // handler could mistake for the whole. The other is a possible resend on a route that keeps
        // answers, because clients rely on it not running the handler again.
        let enforced =
            !report_only || body.is_broken() || (rules.keeps_answer && refusal.may_be_of_a_copy());
        state.report_refusal(&refusal, hooked.logged(), enforced);
        if enforced {
            return Err(server.refuse(request, refusal));
        }
        // Remove any claim that the call did not run, because the handler is about to run.
        Ok(Outcome { server: server.clone(), verdict: Err(refusal.with_settlement(None)) })
    }
}

impl<A: Adapter> fmt::Debug for Guard<'_, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Guard").field("rules", &self.rules).finish_non_exhaustive()
    }
}
