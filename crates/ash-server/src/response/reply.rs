//! The responses that the server makes itself.

use ash_core::ErrorCode;
use ash_core::headers::ERROR;

use super::Refusal;

pub(super) const CACHE_CONTROL: &str = "cache-control";

/// A response that the server makes itself, such as a refusal or a new context.
/// [`Adapter::respond`](crate::adapter::Adapter::respond) converts it to the framework's type.
#[non_exhaustive]
pub struct Reply {
    /// The status.
    pub status: u16,
    /// The reason phrase, where the status is one of ASH's own.
    pub reason: Option<&'static str>,
    /// The headers, with their names in lower case.
    pub headers: Vec<(&'static str, String)>,
    /// The body.
    pub body: String,
}

impl Reply {
    pub(crate) fn empty(status: u16) -> Self {
        Self { status, reason: None, headers: Vec::new(), body: String::new() }
    }

    /// The response of the context route. It contains a secret nonce, so no cache may store it.
    pub(crate) fn issued(context: &impl serde::Serialize) -> Self {
        Self::json(200, [(CACHE_CONTROL, "no-store".to_owned())], context)
    }

    pub(crate) fn refused(refusal: &Refusal, statuses: Statuses) -> Self {
        let mut reply =
            Self::json(statuses.of(refusal.code()), Self::refusal_headers(refusal), refusal);
        if is_ash_status(reply.status) {
            reply.reason = Some(refusal.code().as_str());
        }
        reply
    }

    /// The headers of every refusal, including one whose response a hook builds. The error code is
    /// sent as a header because the body may lack it: a `HEAD` response has no body, and a hook can
    /// choose any.
    pub(crate) fn refusal_headers(refusal: &Refusal) -> Vec<(&'static str, String)> {
        let mut headers = vec![
            (ERROR, refusal.code().as_str().to_owned()),
            (CACHE_CONTROL, "no-store".to_owned()),
        ];
        if let Some(wait) = refusal.retry_after() {
            headers.push(("retry-after", wait.as_millis().div_ceil(1000).max(1).to_string()));
        }
        headers
    }

    fn json(
        status: u16,
        headers: impl IntoIterator<Item = (&'static str, String)>,
        body: &impl serde::Serialize,
    ) -> Self {
        let Ok(body) = serde_json::to_string(body) else { return Self::empty(500) };
        let content_type = ("content-type", "application/json".to_owned());
        let headers = [content_type].into_iter().chain(headers).collect();
        Self { status, reason: None, headers, body }
    }
}

/// Leaves out the body, which may contain a nonce.
impl std::fmt::Debug for Reply {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Reply").field("status", &self.status).finish_non_exhaustive()
    }
}

/// Which HTTP statuses refusals are sent with.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Statuses {
    /// The ASH specification's own statuses, from 450 up.
    Ash,
    /// Only the statuses that HTTP defines.
    Standard,
}

impl Statuses {
    pub(crate) fn of(self, code: ErrorCode) -> u16 {
        match (self, code) {
            (Self::Standard, ErrorCode::ContextAlreadyUsed) => 409,
            (Self::Standard, ErrorCode::Canonicalization | ErrorCode::Validation) => 400,
            (Self::Standard, code) if is_ash_status(code.status()) => 403,
            (_, code) => code.status(),
        }
    }
}

fn is_ash_status(status: u16) -> bool {
    (450..500).contains(&status)
}
