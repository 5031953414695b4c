//! Signing a request, which is the client's side of the protocol.

use crate::context::check_endpoint;
use crate::limits::MAX_BODY_BYTES;
use crate::prove::Statement;
use crate::scope::{Gaps, Selection};
use crate::trace::{Observer, REDACTED, Silent, Trace};
use crate::{
    BodyHash, ChainHash, Context, ContextId, Error, Mode, Proof, ProofKind, Request, Result,
    ScopeHash, Timestamp, headers,
};

const STEPS: usize = 7;

impl Context {
    /// Signs a request to this context's endpoint, even if the request is ambiguous.
    ///
    /// Prefer [`sign_checked`](Self::sign_checked). Use this method only to behave exactly as
    /// upstream's SDKs do, or to test a verifier.
    pub fn sign(&self, request: &Request<'_>, now: Timestamp) -> Result<Signature> {
        self.sign_observed(request, now, None, &mut Silent)
    }

    /// Signs a request to this context's endpoint. This is the recommended way to sign.
    ///
    /// It refuses a request that is ambiguous in this context's [mode](Self::mode), with the error
    /// that a verifier would give. An ambiguous request has the same proof as a different one. The
    /// server would refuse it, but an attacker who intercepted it could send that other request
    /// instead, and the server would accept that.
    ///
    /// ```
    /// use ash_core::{Body, Context, ErrorCode, Request, Timestamp};
    ///
    /// let context = Context::generate("POST /pay".parse()?)?;
    /// let request = Request::new("POST", "/pay").body(Body::Json(br#"{"to":"kim","to":"lee"}"#));
    /// let refused = context.sign_checked(&request, Timestamp::now()).unwrap_err();
    /// assert_eq!(refused.code(), ErrorCode::Canonicalization);
    /// # Ok::<(), ash_core::Error>(())
    /// ```
    pub fn sign_checked(&self, request: &Request<'_>, now: Timestamp) -> Result<Signature> {
        self.sign_observed(request, now, Some(self.mode), &mut Silent)
    }

    /// Like [`sign`](Self::sign), with a record of each step.
    pub fn sign_traced(&self, request: &Request<'_>, now: Timestamp) -> (Result<Signature>, Trace) {
        let mut trace = Trace::new(STEPS);
        (self.sign_observed(request, now, None, &mut trace), trace)
    }

    fn sign_observed(
        &self,
        request: &Request<'_>,
        now: Timestamp,
        mode: Option<Mode>,
        observer: &mut impl Observer,
    ) -> Result<Signature> {
        // The nonce and the timestamp were validated when they were parsed. These two steps only
        // appear in the trace.
        observer.step("validate_nonce", |notes| notes.only("nonce", REDACTED))?;
        observer.step("validate_timestamp", |notes| notes.only("timestamp", now))?;

        observer.step("normalize_binding", |notes| {
            let binding = request.binding()?;
            notes.add("binding", &binding);
            mode.map_or(Ok(()), |mode| request.check_spelling(mode))?;
            check_endpoint(&self.binding, &binding)
        })?;
        let (body_hash, statement) = observer.step("hash_body", |notes| {
            let body = request.body.canonicalize(mode, MAX_BODY_BYTES)?;
            let hash = body.hash()?;
            let statement = match body.select(&self.scope) {
                None => body.whole(hash, self.previous)?,
                Some(_) if !body.has_fields() => return Err(unscopable()),
                Some(selection) => {
                    mode.map_or(Ok(()), |mode| check_selection(&selection, mode))?;
                    let gaps = if self.null_gaps { Gaps::Null } else { Gaps::Typed };
                    selection.statement(gaps, self.previous)?
                }
            };
            notes.add_hashes(Some(&hash), &statement);
            Ok((hash, statement))
        })?;
        let secret = observer.step("derive_secret", |notes| {
            notes.add("clientSecret", REDACTED);
            Ok(self.secret())
        })?;
        let proof = observer.step("build_proof", |notes| {
            notes.add("mode", statement.kind());
            notes.add("proof", REDACTED);
            Ok(statement.prove(&secret, now, &self.binding))
        })?;
        observer.step("assemble_result", |_| {
            Ok(Signature {
                context_id: self.id.clone(),
                timestamp: now,
                proof,
                body_hash,
                statement,
            })
        })
    }
}

/// Refuses a body in which a handler could read a scoped field that the proof does not cover.
/// Strict mode also refuses a missing field.
pub(crate) fn check_selection(selection: &Selection<'_>, mode: Mode) -> Result<()> {
    selection.check_shapes()?;
    if mode == Mode::Strict { selection.require_all() } else { Ok(()) }
}

pub(crate) fn unscopable() -> Error {
    Error::uncanonical("a scoped proof needs a body that is a JSON object")
}

/// The result of signing a request: the proof, and the other values for its ASH headers.
#[derive(Clone, Debug)]
pub struct Signature {
    context_id: ContextId,
    timestamp: Timestamp,
    proof: Proof,
    body_hash: BodyHash,
    pub(crate) statement: Statement,
}

impl Signature {
    /// The headers to send. The nonce is not among them.
    pub fn headers(&self) -> impl Iterator<Item = (&'static str, String)> + use<> {
        [
            Some((headers::CONTEXT_ID, self.context_id.to_string())),
            Some((headers::TIMESTAMP, self.timestamp.to_string())),
            Some((headers::PROOF, self.proof.to_string())),
            Some((headers::BODY_HASH, self.body_hash.to_string())),
            self.scope_hash().map(|hash| (headers::SCOPE_HASH, hash.to_string())),
            self.chain_hash().map(|hash| (headers::CHAIN_HASH, hash.to_string())),
        ]
        .into_iter()
        .flatten()
    }

    /// The id of the context that the request was signed with.
    pub fn context_id(&self) -> &ContextId {
        &self.context_id
    }

    /// When the request was signed.
    pub fn timestamp(&self) -> Timestamp {
        self.timestamp
    }

    /// The proof.
    pub fn proof(&self) -> Proof {
        self.proof
    }

    /// The kind of proof.
    pub fn kind(&self) -> ProofKind {
        self.statement.kind()
    }

    /// The hash of the whole canonical body, even if the proof is scoped.
    pub fn body_hash(&self) -> BodyHash {
        self.body_hash
    }

    /// The hash of the scope, if the proof has one.
    pub fn scope_hash(&self) -> Option<ScopeHash> {
        self.statement.scope
    }

    /// The hash of the previous proof, if the request follows one.
    pub fn chain_hash(&self) -> Option<ChainHash> {
        self.statement.chain
    }
}
