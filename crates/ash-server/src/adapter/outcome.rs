//! The result of verification, which middleware stores in the request.

use std::fmt;

use ash_core::ErrorCode;

use super::Adapter;
use super::server::Server;
use crate::response::report::LoggedRequest;
use crate::response::{Refusal, Reply, Statuses, report};
use crate::verify::Facts;

/// The result of verifying a request. The adapter stores it in the request, for extractors and
/// inner layers to read.
pub struct Outcome<A: Adapter> {
    pub(super) server: Server<A>,
    /// This is an `Err` only in report-only mode, which lets refused requests through.
    pub(super) verdict: Result<Facts, Refusal>,
}

impl<A: Adapter> Outcome<A> {
    /// The server that checked the request.
    pub fn server(&self) -> &Server<A> {
        &self.server
    }

    /// The facts, if the request was verified.
    pub fn facts(&self) -> Option<&Facts> {
        self.verdict.as_ref().ok()
    }

    /// For an extractor: returns the facts of a request that middleware has verified. If the
    /// request is not verified, returns the error response to send.
    pub fn require_facts(request: &A::Request) -> Result<Facts, A::Response> {
        match A::outcome(request) {
            Some(Self { server, verdict }) => {
                verdict.map_err(|refusal| server.refuse(request, refusal))
            }
            None => Err(Self::unchecked(A::method(request), A::path_and_query(request).0)),
        }
    }

    /// Logs that no middleware checked a request, and returns the 500 response for it.
    /// [`require_facts`](Self::require_facts) does this itself. Call it directly only from an
    /// extractor that builds its error response later.
    pub fn unchecked(method: &str, path: &str) -> A::Response {
        let message = "the handler needs a verified request, but no ASH layer or middleware checked \
                       this one; add it to the route, and see that no skip or protect rule leaves the \
                       route out";
        Self::report_mistake(method, path, message)
    }

    /// Logs a mistake in the application's set-up, and returns a 500 response with `message`. Use
    /// it when an extractor cannot find the server.
    pub fn misconfigured(request: &A::Request, message: &'static str) -> A::Response {
        Self::report_mistake(A::method(request), A::path_and_query(request).0, message)
    }

    fn report_mistake(method: &str, path: &str, message: &'static str) -> A::Response {
        let refusal = Refusal::new(ErrorCode::Internal, message);
        report::refused(&refusal, LoggedRequest { method, path, context_id: None }, true);
        let mut response = A::respond(Reply::refused(&refusal, Statuses::Ash));
        A::attach(refusal, &mut response);
        response
    }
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
