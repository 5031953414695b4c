//! Verifying a request, which is the server's side of the protocol. It has three stages: headers,
//! context and body.

mod body;

use std::borrow::Borrow;
use std::time::Duration;

use crate::context::{check_endpoint, check_id};
use crate::headers::Headers;
use crate::limits::{DEFAULT_CLOCK_SKEW, DEFAULT_MAX_AGE, MAX_BODY_BYTES};
use crate::prove::Statement;
use crate::trace::{Observer, REDACTED, Silent, Trace};
use crate::{
    Binding, Context, ContextId, Error, ErrorCode, Proof, ProofKind, Request, Result, Timestamp,
};

const STEPS: usize = 9;

/// Checks requests against their contexts.
///
/// [`verify`](Self::verify) runs every check in one call. A server can instead run the same checks
/// in stages. It can then refuse a bad request before it fetches the context or reads the body:
///
/// ```
/// use ash_core::{Body, Context, Request, Timestamp, Verifier};
///
/// # let context = Context::generate("GET /me".parse()?)?;
/// # let request = Request::new("GET", "/me");
/// # let headers = context.sign_checked(&request, Timestamp::now())?.headers();
/// # let look_up = |_: &ash_core::ContextId| context;
/// let stage = Verifier::new().check_headers(headers, Timestamp::now())?;
/// let context = look_up(stage.context_id());
/// let stage = stage.check_context(&request, context)?;
/// let verified = stage.check_body(Body::Empty)?;
/// assert_eq!(verified.binding().path(), "/me");
/// # Ok::<(), ash_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Verifier {
    max_age: Duration,
    clock_skew: Duration,
    pub(crate) max_body_bytes: usize,
    accepts_exact_json: bool,
}

impl Verifier {
    /// A verifier with the specification's [limits](crate::limits).
    pub const fn new() -> Self {
        Self {
            max_age: DEFAULT_MAX_AGE,
            clock_skew: DEFAULT_CLOCK_SKEW,
            max_body_bytes: MAX_BODY_BYTES,
            accepts_exact_json: false,
        }
    }

    /// Sets how old a timestamp may be.
    #[must_use]
    pub const fn max_age(self, max_age: Duration) -> Self {
        Self { max_age, ..self }
    }

    /// Sets how far in the future a timestamp may be.
    #[must_use]
    pub const fn clock_skew(self, clock_skew: Duration) -> Self {
        Self { clock_skew, ..self }
    }

    /// Lowers the limit on a body and its canonical form. It stays at most [`MAX_BODY_BYTES`].
    #[must_use]
    pub fn max_body_bytes(self, bytes: usize) -> Self {
        Self { max_body_bytes: bytes.min(MAX_BODY_BYTES), ..self }
    }

    /// Sets whether a client may sign a JSON body's exact bytes, in place of its canonical form.
    /// This goes beyond the specification, and is off by default.
    ///
    /// Such a client sends the SHA-256 of the bytes as `x-ash-body-hash`, and uses that hash in its
    /// proof. The body must still pass every check of the context's [mode](crate::Mode). A context
    /// with a scope always needs the canonical form.
    ///
    /// Leave this off for a route that also takes [raw](crate::Body::Raw) bodies. Those are hashed
    /// in the same way, so a body that was signed as raw bytes could pass as JSON.
    ///
    /// ```
    /// use ash_core::{Body, Context, Request, Timestamp, Verifier};
    ///
    /// let (context, now) = (Context::generate("POST /pay".parse()?)?, Timestamp::now());
    /// let (request, bytes) = (Request::new("POST", "/pay"), br#"{"amount": 10.0}"#);
    /// let signature = context.sign_checked(&request.body(Body::Raw(bytes)), now)?;
    ///
    /// let verify = |verifier: Verifier| {
    ///     verifier.verify(signature.headers(), &request.body(Body::Json(bytes)), &context, now)
    /// };
    /// assert!(verify(Verifier::new()).is_err());
    /// assert!(verify(Verifier::new().accept_exact_json(true)).is_ok());
    /// # Ok::<(), ash_core::Error>(())
    /// ```
    #[must_use]
    pub const fn accept_exact_json(self, accept: bool) -> Self {
        Self { accepts_exact_json: accept, ..self }
    }

    /// Checks the headers, the timestamp, the endpoint, the body and the proof.
    ///
    /// This does not stop a replay. The caller must then mark the context as spent, atomically, and
    /// refuse the request if it already was.
    pub fn verify(
        &self,
        headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
        request: &Request<'_>,
        context: &Context,
        now: Timestamp,
    ) -> Result<VerifiedProof> {
        self.check_headers(headers, now)?.check_context(request, context)?.check_body(request.body)
    }

    /// Like [`verify`](Self::verify), with a record of each step.
    pub fn verify_traced(
        &self,
        headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
        request: &Request<'_>,
        context: &Context,
        now: Timestamp,
    ) -> (Result<VerifiedProof>, Trace) {
        let mut trace = Trace::new(STEPS);
        let verdict = self
            .observe_headers(headers, now, &mut trace)
            .and_then(|stage| stage.observe_context(request, context, &mut trace))
            .and_then(|stage| stage.observe_body(request.body, &mut trace));
        (verdict, trace)
    }

    /// The first stage: checks that the headers are well-formed and the timestamp is recent.
    pub fn check_headers(
        &self,
        headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
        now: Timestamp,
    ) -> Result<AwaitingContext> {
        self.observe_headers(headers, now, &mut Silent)
    }

    fn observe_headers(
        &self,
        headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
        now: Timestamp,
        observer: &mut impl Observer,
    ) -> Result<AwaitingContext> {
        let headers = observer.step("extract_headers", |notes| {
            Headers::extract(headers).inspect(|headers| notes.add("contextId", &headers.context_id))
        })?;
        observer.step("validate_timestamp", |notes| {
            notes.add("timestamp", headers.timestamp);
            notes.add("now", now);
            headers.timestamp.check_fresh(now, self.max_age, self.clock_skew)
        })?;
        let Self { max_body_bytes, accepts_exact_json, .. } = *self;
        Ok(AwaitingContext { headers, max_body_bytes, accepts_exact_json })
    }
}

impl Default for Verifier {
    fn default() -> Self {
        Self::new()
    }
}

/// A request whose headers are well-formed and fresh.
#[derive(Debug)]
#[must_use = "the request is not verified yet"]
pub struct AwaitingContext {
    headers: Headers,
    max_body_bytes: usize,
    accepts_exact_json: bool,
}

impl AwaitingContext {
    /// The context to look up.
    pub fn context_id(&self) -> &ContextId {
        &self.headers.context_id
    }

    /// When the request says that it was signed.
    pub fn timestamp(&self) -> Timestamp {
        self.headers.timestamp
    }

    /// The second stage: checks the context's id, the nonce header and the endpoint. It does not
    /// look at the request's body.
    pub fn check_context<C: Borrow<Context>>(
        self,
        request: &Request<'_>,
        context: C,
    ) -> Result<AwaitingBody<C>> {
        self.observe_context(request, context, &mut Silent)
    }

    fn observe_context<C: Borrow<Context>>(
        self,
        request: &Request<'_>,
        context: C,
        observer: &mut impl Observer,
    ) -> Result<AwaitingBody<C>> {
        let Self { headers, max_body_bytes, accepts_exact_json } = self;
        let issued = context.borrow();
        observer.step("validate_nonce", |notes| {
            notes.add("nonce", REDACTED);
            check_id(&issued.id, &headers.context_id)?;
            issued.mode.refuse_in_strict(
                headers.nonce.is_present(),
                "strict mode refuses x-ash-nonce, since whoever sees the nonce can sign",
            )?;
            if headers.nonce.contradicts(Some(&issued.nonce)) {
                return Err(Error::new(
                    ErrorCode::ProofInvalid,
                    "x-ash-nonce is not the context's nonce",
                ));
            }
            Ok(())
        })?;
        let binding = observer.step("normalize_binding", |notes| {
            let binding = request.binding()?;
            notes.add("binding", &binding);
            request.check_spelling(issued.mode)?;
            check_endpoint(&issued.binding, &binding).map(|()| binding)
        })?;
        Ok(AwaitingBody { headers, binding, context, max_body_bytes, accepts_exact_json })
    }
}

/// A fresh request to the endpoint that its context was issued for.
#[derive(Debug)]
#[must_use = "the request is not verified yet"]
pub struct AwaitingBody<C = Context> {
    headers: Headers,
    binding: Binding,
    context: C,
    max_body_bytes: usize,
    accepts_exact_json: bool,
}

impl<C: Borrow<Context>> AwaitingBody<C> {
    /// The context that the request is checked against.
    pub fn context(&self) -> &Context {
        self.context.borrow()
    }

    /// Whether the request sent `x-ash-nonce`. If so, anyone who has seen the request could decrypt
    /// its [kept answer](crate::answer).
    pub fn reveals_nonce(&self) -> bool {
        self.headers.nonce.is_present()
    }
}

/// Evidence that a request matches its proof. Only a [`Verifier`] makes one.
#[derive(Clone, Debug)]
pub struct VerifiedProof {
    context_id: ContextId,
    binding: Binding,
    timestamp: Timestamp,
    proof: Proof,
    pub(crate) statement: Statement,
    missing_field: Option<Box<str>>,
}

impl VerifiedProof {
    /// The id of the context, which the caller must now mark as spent to stop a replay.
    pub fn context_id(&self) -> &ContextId {
        &self.context_id
    }

    /// The request's endpoint.
    pub fn binding(&self) -> &Binding {
        &self.binding
    }

    /// When the request was signed.
    pub fn timestamp(&self) -> Timestamp {
        self.timestamp
    }

    /// The proof that was sent.
    pub fn proof(&self) -> Proof {
        self.proof
    }

    /// The kind of proof.
    pub fn kind(&self) -> ProofKind {
        self.statement.kind()
    }

    /// Whether the proof covers the whole body, and not just the fields of a scope.
    pub fn covers_whole_body(&self) -> bool {
        self.statement.scope.is_none()
    }

    /// The first field of the context's scope that the body lacks, even if the proof covers the
    /// whole body. A field that is always missing is probably misspelt, and then protects nothing.
    ///
    /// It is `None` for a body that is neither a JSON object nor empty.
    pub fn missing_field(&self) -> Option<&str> {
        self.missing_field.as_deref()
    }
}
