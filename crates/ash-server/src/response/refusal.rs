//! Why a request was turned away.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use ash_core::answer::SealedAnswer;
use ash_core::{Binding, ContextId, Error, ErrorCode, Seen};
use ash_store::{StoreAge, StoreError};
use serde::ser::{Serialize, SerializeStruct, Serializer};

/// About the time that a full memory store takes to sweep itself.
const RETRY_WHEN_FULL: Duration = Duration::from_secs(5);

/// A store sheds work only while its queue is too long, which can end at any moment.
const RETRY_WHEN_OVERLOADED: Duration = Duration::from_secs(1);

/// A refused request or context. It serializes as `{"error", "message", "status"}`, with what
/// a client needs to settle its call: [`"unused"`](Self::unused), `"answer"`, `"pending"` or
/// `"storeAgeMs"`. A 460 or 461 also has [`"seen"`](ash_core::Seen), which tells the client which
/// part of its request changed.
///
/// It is also stored in the extensions of its response.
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
    /// An earlier copy has spent the context, and no answer is kept so far.
    Pending,
    /// The store does not have the context, and began this long ago.
    Lost(StoreAge),
}

impl Refusal {
    /// A refusal whose message goes to the client.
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

    /// The cause and, where there is one, the cure.
    pub fn message(&self) -> &str {
        self.error.message()
    }

    /// How long to wait after [`ErrorCode::RateLimited`].
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }

    /// The page of a book that the request was signed with, if no handler has run for it and none
    /// ever will. Only then may its client sign the call again.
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

    /// Whether the request's context is spent, or the server could not find that out, because it
    /// failed or was busy. Clients answer each of these with another copy.
    pub(crate) fn may_be_of_a_copy(&self) -> bool {
        use ErrorCode::*;
        matches!(self.code(), ContextAlreadyUsed | Internal | RateLimited)
            && self.unused().is_none()
    }

    /// Adds advice to the end of the message.
    pub(crate) fn advise(self, advice: &str) -> Self {
        Self { error: Error::new(self.code(), format!("{}; {advice}", self.message())), ..self }
    }

    /// For a failure of the store, with what the client should do about it.
    pub(crate) fn store_failed(cause: StoreError, cure: &str) -> Self {
        // A 429 makes clients wait and keep their book. After a 500 they would ask for a new one.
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
            // Each bound is rounded outwards, so that it stays true.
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
