//! Tells a refusal by ASH from a handler's own response.

use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use ash_core::answer::SealedAnswer;
use ash_core::headers::{ERROR, VERIFIED};
use ash_core::{ContextId, ErrorCode, Seen};
use reqwest::header::HeaderMap;
use reqwest::{Method, Response, StatusCode};
use serde::Deserialize;
use serde_json::Value;

use crate::call::Verdict;
use crate::{body, clock};

/// A rejection by ASH on the server, as opposed to an error response from the handler.
#[derive(Clone, Debug, thiserror::Error)]
pub struct Refusal {
    code: ErrorCode,
    message: String,
    status: StatusCode,
    retry_after: Option<Duration>,
    pub(crate) details: Box<Details>,
}

/// The parts of a refusal from which the client decides whether to retry, and whether the call ran.
#[derive(Clone)]
pub(crate) struct Details {
    /// Added when the call ends.
    pub(crate) verdict: Option<Verdict>,
    pub(crate) date: Option<SystemTime>,
    /// The page that the server says never ran a handler.
    pub(crate) unused: Option<ContextId>,
    /// Another copy has spent the context, and its answer is not kept yet.
    pub(crate) is_pending: bool,
    pub(crate) answer: Option<SealedAnswer>,
    /// The status and headers of the kept answer, if the server did not keep its body.
    pub(crate) handler_head: Option<(StatusCode, HeaderMap)>,
    /// A lower and an upper bound on how long ago the server's store started.
    pub(crate) store_age: Option<[Duration; 2]>,
    seen: Option<Seen>,
}

impl Refusal {
    /// The refusal in a response from [`Client::fetch`](crate::Client::fetch), if it is one.
    pub fn of(response: &Response) -> Option<&Self> {
        response.extensions().get()
    }

    /// The kind of refusal.
    pub fn code(&self) -> ErrorCode {
        self.code
    }

    /// The server's explanation.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The response's HTTP status. A server may send a different one from [`ErrorCode::status`].
    pub fn status(&self) -> StatusCode {
        self.status
    }

    /// How long to wait after [`ErrorCode::RateLimited`].
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }

    /// Whether the handler may have run in spite of this refusal. The refusal may be for a resent
    /// request whose first attempt ran. If this is false, it is safe to retry.
    pub fn may_have_run(&self) -> bool {
        self.details.verdict.as_ref().is_none_or(|verdict| verdict.may_have_run)
    }

    /// The id of the context that the call was signed with. Use it to find the call in the server's
    /// log. It is `None` if the context route refused before anything was signed.
    pub fn context_id(&self) -> Option<ContextId> {
        self.details.verdict.clone()?.context_id
    }

    /// The status of the handler's response to an earlier attempt, if the server kept that response
    /// without its body. If this is `Some`, the call has certainly run.
    pub fn handler_status(&self) -> Option<StatusCode> {
        self.details.handler_head.as_ref().map(|(status, _)| *status)
    }

    /// The headers that go with [`handler_status`](Self::handler_status).
    pub fn handler_headers(&self) -> Option<&HeaderMap> {
        self.details.handler_head.as_ref().map(|(_, headers)| headers)
    }

    /// Adds a hint to the message if the context route itself demanded a proof.
    pub(crate) fn name_context_route(&mut self, path: &str) {
        if self.code == ErrorCode::ProofMissing {
            self.message = format!(
                "the context route {path} itself wants a proof; check the context URL ({})",
                self.message
            );
        }
    }

    /// Adds to the message which parts of the request changed between signing and the server.
    pub(crate) fn name_changed_parts(&mut self, signed: &Seen) {
        let parts = self.details.seen.as_ref().map(|seen| seen.changed_from(signed));
        if let Some(parts) = parts.filter(|parts| !parts.is_empty()) {
            self.message =
                format!("the {} changed on the way; {}", parts.join(" and "), self.message);
        }
    }

    /// Whether the refusal is final: the context is spent, expired or unknown, and no answer is
    /// pending.
    pub(crate) fn is_last_word(&self) -> bool {
        use ErrorCode::*;
        matches!(self.code, ContextNotFound | ContextExpired | ContextAlreadyUsed)
            && !self.details.is_pending
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code, self.message)?;
        if let Some(status) = self.handler_status() {
            write!(f, " (the handler ran and answered {status}, but its body was not kept)")?;
        }
        self.details.verdict.as_ref().map_or(Ok(()), |verdict| write!(f, "{verdict}"))
    }
}

/// A handler's headers are the application's data, so they stay out of logs.
impl fmt::Debug for Details {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Details").finish_non_exhaustive()
    }
}

/// Whether the response is marked as that of a handler whose request was verified.
pub(crate) fn is_verified(response: &Response) -> bool {
    response.headers().contains_key(VERIFIED)
}

/// Attaches a [`Refusal`] to the response if it is one, and leaves its body readable. It goes by
/// the header or the body, not by the status, which a server may have mapped to a standard one.
pub(crate) async fn recognize(response: Response, method: &Method) -> reqwest::Result<Response> {
    // A handler may pass on the refusal that it got from another service. That is not a refusal of
    // our request.
    if response.status().as_u16() < 400 || is_verified(&response) {
        return Ok(response);
    }
    let is_json = body::is_json(&response);
    let (mut response, json) = if is_json && body::is_short(&response) != Some(false) {
        body::peek(response, Duration::MAX).await?
    } else {
        (response, None)
    };
    let json: Value = json.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default();

    let (status, headers, is_head) =
        (response.status(), response.headers(), method == Method::HEAD);
    let code = (headers.get(ERROR).and_then(|name| name.to_str().ok()?.parse().ok()))
        .or_else(|| code_of_status(status).filter(|_| is_head && is_json))
        .or_else(|| member(&json, "error"));
    if let Some(code) = code {
        let refusal = Refusal {
            code,
            status,
            retry_after: clock::retry_after(headers),
            details: Box::new(details(code, &json, headers)),
            message: member(&json, "message").unwrap_or_else(|| unexplained(code, is_head).into()),
        };
        response.extensions_mut().insert(refusal);
    }
    Ok(response)
}

fn unexplained(code: ErrorCode, is_head: bool) -> &'static str {
    match code {
        ErrorCode::BindingMismatch | ErrorCode::ProofInvalid if is_head => {
            "the answer to a HEAD has no explanation; a cache or proxy that turns HEAD into GET \
             causes this, so let signed requests bypass it"
        }
        _ => "the server gave no explanation",
    }
}

/// Parses one string member of the JSON. A malformed one counts as absent, so the others can still
/// be read.
fn member<T: FromStr>(json: &Value, name: &str) -> Option<T> {
    json.get(name)?.as_str()?.parse().ok()
}

fn details(code: ErrorCode, json: &Value, headers: &HeaderMap) -> Details {
    let bounds = json.get("storeAgeMs").and_then(|bounds| <[u64; 2]>::deserialize(bounds).ok());
    Details {
        verdict: None,
        date: clock::date(headers),
        unused: member(json, "unused"),
        is_pending: code == ErrorCode::ContextAlreadyUsed
            && json.get("pending") == Some(&true.into()),
        answer: member(json, "answer"),
        handler_head: None,
        store_age: bounds.filter(|ms| ms.is_sorted()).map(|ms| ms.map(Duration::from_millis)),
        seen: json.get("seen").and_then(|seen| Seen::deserialize(seen).ok()),
    }
}

/// The code behind a status that only ASH uses. That is all there is to go by when a server that
/// does not send `x-ash-error` refuses a `HEAD`. 451 also has a standard meaning, so it is left out.
fn code_of_status(status: StatusCode) -> Option<ErrorCode> {
    use ErrorCode::*;
    let codes = [
        ContextNotFound,
        ContextAlreadyUsed,
        ProofInvalid,
        BindingMismatch,
        ScopeMismatch,
        ChainBroken,
        ScopedFieldMissing,
        TimestampInvalid,
        ProofMissing,
        Canonicalization,
        Validation,
        ModeViolation,
    ];
    codes.into_iter().find(|code| code.status() == status.as_u16())
}
