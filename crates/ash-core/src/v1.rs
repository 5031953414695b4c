//! ASHv1, the older SDKs' scheme. Use it only while their clients migrate.
//!
//! Its proof is a plain hash with no timestamp, and covers no query. Without a nonce, whoever
//! sees a request can prove a different one.
//!
//! ```
//! use ash_core::{Body, Mode, Request, Verifier, v1};
//!
//! let context = v1::Context::new("ctx-1".parse()?, None, &"POST /pay".parse()?, Mode::Balanced)?;
//! let request = Request::new("POST", "/pay").body(Body::Json(br#"{"amount":5}"#));
//! let proof = context.sign_checked(&request)?;
//!
//! let sent = [("x-ash-context-id", "ctx-1"), ("x-ash-proof", &proof)];
//! let stage = v1::HeaderNames::default().check_headers(sent, &Verifier::new())?;
//! stage.check_context(&request, context)?.check_body(Body::Json(br#"{ "amount": 5 }"#))?;
//! # Ok::<(), ash_core::Error>(())
//! ```
//!
//! # The proof
//!
//! It is unpadded Base64URL of the SHA-256 of this text. The nonce's line is absent if none was issued.
//!
//! ```text
//! ASHv1\n{mode}\n{METHOD /path}\n{contextId}\n{nonce}\n{canonical body}
//! ```
//!
//! In a form, `+` is a space and equal keys keep their order. The modes' rules for JSON and paths apply.
//!
//! # The older SDKs' error codes
//!
//! | ASHv1 error | Now |
//! |---|---|
//! | `INVALID_CONTEXT` | `ASH_CTX_NOT_FOUND` |
//! | `CONTEXT_EXPIRED` | `ASH_CTX_EXPIRED` |
//! | `REPLAY_DETECTED` | `ASH_CTX_ALREADY_USED` |
//! | `INTEGRITY_FAILED` | `ASH_PROOF_INVALID` |
//! | `ENDPOINT_MISMATCH` | `ASH_BINDING_MISMATCH` |
//! | `UNSUPPORTED_CONTENT_TYPE`, `CANONICALIZATION_ERROR`, `INTERNAL_ERROR` | The same, after `ASH_` |

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::digest;
use zeroize::Zeroizing;

use crate::canonical::pairs::Pairs;
use crate::canonical::{check_size, text};
use crate::context::{check_endpoint, check_id};
use crate::limits::MAX_BODY_BYTES;
use crate::{
    Binding, Body, ChainHash, ContextId, Error, ErrorCode, Mode, Nonce, Proof, Request, Result,
    Verifier, headers, timing_safe_eq,
};

/// An ASHv1 form in canonical form: `+` is a space, and equal keys keep their order.
///
/// ```
/// assert_eq!(ash_core::v1::canonical_form("b=x+y&a=2&a=1")?, "a=2&a=1&b=x%20y");
/// # Ok::<(), ash_core::Error>(())
/// ```
pub fn canonical_form(input: impl AsRef<[u8]>) -> Result<String> {
    let form = text::decode(input.as_ref(), MAX_BODY_BYTES)?.replace('+', " ");
    let mut pairs = Pairs::split(&form)?;
    pairs.sort_keys();
    pairs.encode(MAX_BODY_BYTES)
}

/// An ASHv1 nonce, which is hashed exactly as the server wrote it and need not be hexadecimal.
///
/// It is wiped on drop and never printed.
#[derive(Clone)]
pub struct TextNonce(Zeroizing<String>);

impl FromStr for TextNonce {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // A line break would move the boundary between the nonce and the body in the proof.
        if text.is_empty() || text.contains(char::is_control) {
            return Err(Error::invalid("an ASHv1 nonce must be text without control characters"));
        }
        Ok(Self(text.to_owned().into()))
    }
}

impl From<Nonce> for TextNonce {
    fn from(nonce: Nonce) -> Self {
        Self(nonce.expose().to_owned().into())
    }
}

impl fmt::Debug for TextNonce {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("TextNonce([REDACTED])")
    }
}

/// Permission to sign one ASHv1 request.
#[derive(Clone, Debug)]
pub struct Context {
    id: ContextId,
    nonce: Option<TextNonce>,
    endpoint: Binding,
    mode: Mode,
}

impl Context {
    /// A context for the method and path of `endpoint`. Strict mode needs a nonce.
    pub fn new(
        id: ContextId,
        nonce: Option<Nonce>,
        endpoint: &Binding,
        mode: Mode,
    ) -> Result<Self> {
        Self::with_text_nonce(id, nonce.map(TextNonce::from), endpoint, mode)
    }

    /// Like [`new`](Self::new), but takes a nonce that need not be hexadecimal. Use it for a
    /// context that one of the older SDKs issued.
    pub fn with_text_nonce(
        id: ContextId,
        nonce: Option<TextNonce>,
        endpoint: &Binding,
        mode: Mode,
    ) -> Result<Self> {
        mode.refuse_in_strict(nonce.is_none(), "strict mode needs a context with a nonce")?;
        Ok(Self {
            id,
            nonce,
            endpoint: Binding::new(endpoint.method(), endpoint.path(), "")?,
            mode,
        })
    }

    /// The binding as ASHv1 writes it: `METHOD /path`.
    pub fn binding(&self) -> String {
        format!("{} {}", self.endpoint.method(), self.endpoint.path())
    }

    /// Signs a request, even an ambiguous one, and returns the proof in unpadded Base64URL. Prefer
    /// [`sign_checked`](Self::sign_checked).
    pub fn sign(&self, request: &Request<'_>) -> Result<String> {
        self.check_endpoint(request)?;
        Ok(self.prove(&self.binding(), &payload(request.body, None, MAX_BODY_BYTES)?))
    }

    /// Like [`sign`](Self::sign), but refuses a path or JSON that a verifier would refuse in this
    /// context's mode. See [`Context::sign_checked`](crate::Context::sign_checked).
    pub fn sign_checked(&self, request: &Request<'_>) -> Result<String> {
        self.mode.check_path(request.path)?;
        self.check_endpoint(request)?;
        Ok(self.prove(&self.binding(), &payload(request.body, Some(self.mode), MAX_BODY_BYTES)?))
    }

    fn check_endpoint(&self, request: &Request<'_>) -> Result<()> {
        check_endpoint(&self.endpoint, &request.query("").binding()?)
    }

    fn prove(&self, binding: &str, payload: &[u8]) -> String {
        let mut hash = digest::Context::new(&digest::SHA256);
        let lines = ["ASHv1", self.mode.as_str(), binding, self.id.as_str()];
        for line in lines.into_iter().chain(self.nonce.as_ref().map(|nonce| nonce.0.as_str())) {
            hash.update(line.as_bytes());
            hash.update(b"\n");
        }
        hash.update(payload);
        URL_SAFE_NO_PAD.encode(hash.finish())
    }
}

fn payload(body: Body<'_>, mode: Option<Mode>, limit: usize) -> Result<Vec<u8>> {
    match body {
        Body::Form(form) => {
            check_size(form.len(), limit)?;
            let canonical = canonical_form(form)?;
            check_size(canonical.len(), limit).map(|()| canonical.into_bytes())
        }
        Body::Raw([_, ..]) => {
            Err(Error::new(ErrorCode::UnsupportedContentType, "ASHv1 covers only JSON and forms"))
        }
        _ => Ok(body.canonicalize(mode, limit)?.as_bytes().to_vec()),
    }
}

/// The names of the two ASHv1 headers.
#[derive(Clone, Debug)]
pub struct HeaderNames {
    context_id: String,
    proof: String,
}

impl HeaderNames {
    /// Names other than `x-ash-context-id` and `x-ash-proof`.
    pub fn new(context_id: impl Into<String>, proof: impl Into<String>) -> Self {
        Self { context_id: context_id.into(), proof: proof.into() }
    }

    /// The name of the header that carries the context's id.
    pub fn context_id(&self) -> &str {
        &self.context_id
    }

    /// The name of the header that carries the proof.
    pub fn proof(&self) -> &str {
        &self.proof
    }

    /// The first stage of verifying: extracts and checks the two headers. Only the body limit of
    /// `verifier` is used.
    pub fn check_headers(
        &self,
        headers: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
        verifier: &Verifier,
    ) -> Result<AwaitingContext> {
        let [id, proof] = &headers::find(headers, [&self.context_id, &self.proof])?;
        let (id, proof) = (id.required()?, proof.required()?);
        Ok(AwaitingContext {
            context_id: id.parse()?,
            proof: proof.to_owned(),
            max_body_bytes: verifier.max_body_bytes,
        })
    }
}

impl Default for HeaderNames {
    fn default() -> Self {
        Self::new(headers::CONTEXT_ID, headers::PROOF)
    }
}

/// An ASHv1 request with well-formed headers.
#[must_use = "the request is not verified yet"]
pub struct AwaitingContext {
    context_id: ContextId,
    proof: String,
    max_body_bytes: usize,
}

impl AwaitingContext {
    /// The context to look up.
    pub fn context_id(&self) -> &ContextId {
        &self.context_id
    }

    /// The second stage: the method and path.
    pub fn check_context(self, request: &Request<'_>, context: Context) -> Result<AwaitingBody> {
        check_id(&context.id, &self.context_id)?;
        context.mode.check_path(request.path)?;
        context.check_endpoint(request)?;
        let segments: Vec<_> = request.path.split('/').filter(|part| !part.is_empty()).collect();
        let as_sent = format!("{} /{}", context.endpoint.method(), segments.join("/"));
        Ok(AwaitingBody { headers: self, context, as_sent })
    }
}

impl fmt::Debug for AwaitingContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AwaitingContext")
            .field("context_id", &self.context_id)
            .finish_non_exhaustive()
    }
}

/// An ASHv1 request to the endpoint that its context was issued for.
#[derive(Debug)]
#[must_use = "the request is not verified yet"]
pub struct AwaitingBody {
    headers: AwaitingContext,
    context: Context,
    /// The binding with the path's percent escapes as they were sent. The older SDKs do not
    /// normalize escapes, so a client that builds its own binding signs this form.
    as_sent: String,
}

impl AwaitingBody {
    /// Refuses a malformed proof, so that a server can reject the request before it reads the body.
    ///
    /// ```
    /// use ash_core::{ErrorCode, Mode, Request, Verifier, v1};
    ///
    /// let context = v1::Context::new("ctx-1".parse()?, None, &"POST /pay".parse()?, Mode::Balanced)?;
    /// let request = Request::new("POST", "/pay");
    /// let check = |proof: &str| {
    ///     let sent = [("x-ash-context-id", "ctx-1"), ("x-ash-proof", proof)];
    ///     let stage = v1::HeaderNames::default().check_headers(sent, &Verifier::new())?;
    ///     stage.check_context(&request, context.clone())?.check_proof_format()
    /// };
    /// check(&context.sign_checked(&request)?)?;
    /// for malformed in ["A".repeat(42), "A".repeat(44), "+".repeat(43), "B".repeat(43)] {
    ///     assert_eq!(check(&malformed).unwrap_err().code(), ErrorCode::ProofInvalid);
    /// }
    /// # Ok::<(), ash_core::Error>(())
    /// ```
    pub fn check_proof_format(&self) -> Result<()> {
        let mut hash = [0; digest::SHA256_OUTPUT_LEN];
        match URL_SAFE_NO_PAD.decode_slice(&self.headers.proof, &mut hash) {
            Ok(digest::SHA256_OUTPUT_LEN) => Ok(()),
            _ => Err(Proof::mismatch()),
        }
    }

    /// The last stage: canonicalizes the body and compares the proof.
    pub fn check_body(self, body: Body<'_>) -> Result<VerifiedProof> {
        let Self { headers, context, as_sent } = self;
        let payload = payload(body, Some(context.mode), headers.max_body_bytes)?;
        let proves =
            |binding: &str| timing_safe_eq(context.prove(binding, &payload), &headers.proof);
        let issued = context.binding();
        if !(proves(&issued) || (as_sent != issued && proves(&as_sent))) {
            return Err(Proof::mismatch());
        }
        let chain_hash = ChainHash::of(&headers.proof)?;
        Ok(VerifiedProof { context_id: context.id, binding: context.endpoint, chain_hash })
    }
}

/// Evidence that a request matches its ASHv1 proof. Only [`AwaitingBody::check_body`] makes one.
#[derive(Clone, Debug)]
pub struct VerifiedProof {
    context_id: ContextId,
    binding: Binding,
    chain_hash: ChainHash,
}

impl VerifiedProof {
    /// The id of the context, which the caller must now mark as spent to stop a replay.
    pub fn context_id(&self) -> &ContextId {
        &self.context_id
    }

    /// The request's method and path.
    pub fn binding(&self) -> &Binding {
        &self.binding
    }

    /// The hash of the proof, to record when the context is spent.
    pub fn chain_hash(&self) -> ChainHash {
        self.chain_hash
    }
}
