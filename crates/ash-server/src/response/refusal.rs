//! [`Refusal`], the server's error type.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use ash_core::answer::SealedAnswer;
use ash_core::{Binding, ContextId, Error, ErrorCode, Seen};
use ash_store::{StoreAge, StoreError};
use serde::ser::{Serialize, SerializeStruct, Serializer};

/// `Retry-After` for a full store: about the time that a memory store takes to remove its expired
/// records.
const RETRY_WHEN_FULL: Duration = Duration::from_secs(5);

/// `Retry-After` for an overloaded store. It is short, because a store sheds load only while its
/// queue is too long.
const RETRY_WHEN_OVERLOADED: Duration = Duration::from_secs(1);

/// The reason why the server refused a request, or refused to issue a context.
///
/// It serializes as `{"error", "message", "status"}`. It may have one more field that helps the
/// client to learn whether its call ran: [`"unused"`](Self::unused), `"answer"`, `"pending"` or
/// `"storeAgeMs"`. A 460 or 461 also has [`"seen"`](ash_core::Seen), which tells the client which
/// part of its request changed.
///
/// The refusal is also stored in its response's extensions, where outer middleware can read it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{error}")]
pub struct Refusal {
    error: Error,
    retry_after: Option<Duration>,
    settlement: Option<Box<Settlement>>,
    seen: Option<Box<Seen>>,
    /// The store's failure. Its text is for the log only.
    #[source]
    pub(super) cause: Option<Arc<StoreError>>,
}

/// What a refusal tells a client about whether its call has run.
#[derive(Clone, Debug)]
pub(crate) enum Settlement {
    /// No handler has run for this page, and none ever will.
    Unused(ContextId),
    /// An earlier copy has run, and this was its response.
    Answer(SealedAnswer),
    /// An earlier copy has spent the context, but no answer is stored yet.
    Pending,
    /// The store does not have the context. The age says how long ago the store started empty.
    Lost(StoreAge),
}

impl Refusal {
    /// Creates a refusal. Its message is sent to the client, so it must not contain secrets.
    ///
    /// ```
    /// use ash_core::ErrorCode;
    ///
    /// let refusal = ash_server::Refusal::new(ErrorCode::Forbidden, "sign in first");
    /// assert_eq!(
    ///     serde_json::to_string(&refusal).unwrap(),
    ///     r#"{"error":"ASH_FORBIDDEN","message":"sign in first","status":403}"#
    /// );
    /// ```
    pub fn new(code: ErrorCode, message: impl Into<Cow<'static, str>>) -> Self {
        Error::new(code, message).into()
    }

    /// The kind of refusal, which also gives its status.
    pub fn code(&self) -> ErrorCode {
        self.error.code()
    }

    /// The message for the client: what went wrong and, if possible, how to fix it.
    pub fn message(&self) -> &str {
        self.error.message()
    }

    /// How long the client should wait before it retries, as after [`ErrorCode::RateLimited`]. It
    /// is sent as `Retry-After`.
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }

    /// The id of the book's page that signed the refused request, if the server guarantees that the
    /// call did not run and never will. Only then may the client sign the same call again with
    /// another page or context.
    pub fn unused(&self) -> Option<&ContextId> {
        match self.settlement.as_deref()? {
            Settlement::Unused(page) => Some(page),
            Settlement::Answer(_) | Settlement::Pending | Settlement::Lost(_) => None,
        }
    }

    /// Sends `Retry-After` with the refusal, in whole seconds that are rounded up.
    ///
    /// ```
    /// # use {ash_core::ErrorCode, ash_server::Refusal, std::time::Duration};
    /// let refusal = Refusal::new(ErrorCode::RateLimited, "your plan allows one export a minute")
    ///     .with_retry_after(Duration::from_secs(60));
    /// ```
    #[must_use]
    pub fn with_retry_after(self, wait: Duration) -> Self {
        Self { retry_after: Some(wait), ..self }
    }

    pub(crate) fn rate_limited(message: impl Into<Cow<'static, str>>, wait: Duration) -> Self {
        Self::new(ErrorCode::RateLimited, message).with_retry_after(wait)
    }

    pub(crate) fn with_settlement(self, settlement: impl Into<Option<Settlement>>) -> Self {
        Self { settlement: settlement.into().map(Box::new), ..self }
    }

    /// Adds what the server saw of the request, if this is a 460 or 461.
    pub(crate) fn with_seen(self, seen: impl FnOnce() -> Option<Seen>) -> Self {
        if !matches!(self.code(), ErrorCode::ProofInvalid | ErrorCode::BindingMismatch) {
            return self;
        }
        Self { seen: seen().map(Box::new), ..self }
    }

    /// Like [`with_seen`](Self::with_seen), for a refusal that has nothing to do with the body.
    pub(crate) fn with_seen_endpoint(self, endpoint: &Binding) -> Self {
        self.with_seen(|| Some(Seen::new(endpoint, None)))
    }

    /// Whether the refusal brings the kept answer of an earlier copy.
    pub(crate) fn has_answer(&self) -> bool {
        matches!(self.settlement.as_deref(), Some(Settlement::Answer(_)))
    }

    /// Whether the store failed the request: it broke, timed out, was overloaded or was full.
    pub(crate) fn is_store_failure(&self) -> bool {
        self.cause.is_some()
    }

    /// Whether this may be the refusal of a resent request whose first copy ran. That is so if the
    /// context is spent, or if the server failed or was too busy to find out. Clients may resend
    /// after any of these.
    pub(crate) fn may_be_of_a_copy(&self) -> bool {
        use ErrorCode::*;
        matches!(self.code(), ContextAlreadyUsed | Internal | RateLimited)
            && self.unused().is_none()
    }

    /// Adds advice to the end of the message.
    pub(crate) fn advise(self, advice: &str) -> Self {
        Self { error: Error::new(self.code(), format!("{}; {advice}", self.message())), ..self }
    }

    /// The refusal for a store failure. `cure` tells the client what to do.
    pub(crate) fn store_failed(cause: StoreError, cure: &str) -> Self {
        // Use 429 for a busy store, so that clients wait and keep their book. After a 500 they
        // would fetch a new one.
        let refusal = match cause {
            StoreError::Overloaded => Self::rate_limited(
                format!("the context store is overloaded; {cure}"),
                RETRY_WHEN_OVERLOADED,
            ),
            StoreError::Full => Self::rate_limited(
                "the server holds too many contexts; try again later",
                RETRY_WHEN_FULL,
            ),
            _ => Self::new(
                ErrorCode::Internal,
                format!("the context store failed or was too slow; {cure}"),
            ),
        };
        Self { cause: Some(Arc::new(cause)), ..refusal }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self { error, retry_after: None, settlement: None, seen: None, cause: None }
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        use ErrorCode::*;
        match error {
            StoreError::NotFound => {
                Self::new(ContextNotFound, "the context is unknown; fetch a new one")
            }
            StoreError::Expired => {
                Self::new(ContextExpired, "the context has expired; fetch a new one")
            }
            StoreError::AlreadySpent => Self::new(
                ContextAlreadyUsed,
                "the context was already used; the first request with it may have taken effect",
            ),
            StoreError::NotLinkable => Self::new(
                ChainBroken,
                "the previous request was already continued, or no longer can be; start the chain again",
            ),
            cause => Self::store_failed(cause, "try again"),
        }
    }
}

impl Serialize for Refusal {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (age, answer, is_pending) = match self.settlement.as_deref() {
            Some(Settlement::Lost(age)) => (Some(*age), None, false),
            Some(Settlement::Answer(answer)) => (None, Some(answer), false),
            Some(Settlement::Pending) => (None, None, true),
            Some(Settlement::Unused(_)) | None => (None, None, false),
        };
        let extras = [
            self.seen.is_some(),
            self.unused().is_some(),
            age.is_some(),
            answer.is_some(),
            is_pending,
        ];
        let length = 3 + extras.into_iter().filter(|&is_there| is_there).count();
        let mut fields = serializer.serialize_struct("Refusal", length)?;
        fields.serialize_field("error", self.code().as_str())?;
        fields.serialize_field("message", self.message())?;
        fields.serialize_field("status", &self.code().status())?;
        if let Some(seen) = &self.seen {
            fields.serialize_field("seen", seen)?;
        }
        if let Some(page) = self.unused() {
            fields.serialize_field("unused", page.as_str())?;
        }
        if let Some(age) = age {
            // Round the lower bound down and the upper bound up, so that both stay true.
            let millis = [age.least.as_millis(), age.most.as_nanos().div_ceil(1_000_000)];
            let millis = millis.map(|millis| u64::try_from(millis).unwrap_or(u64::MAX));
            fields.serialize_field("storeAgeMs", &millis)?;
        }
        if let Some(answer) = answer {
            fields.serialize_field("answer", answer.as_str())?;
        }
        if is_pending {
            fields.serialize_field("pending", &true)?;
        }
        fields.end()
    }
}
