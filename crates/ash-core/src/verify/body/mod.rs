//! The last stage: the body's hashes and the proof.
//!
//! A request does not say which kind of proof it carries. So if its context has a scope, the
//! verifier tries each kind that the context allows. This file accepts or refuses the request, and
//! `mismatch` only chooses the error message.

mod mismatch;

use std::borrow::Borrow;

use super::{AwaitingBody, VerifiedProof};
use crate::headers::{Headers, Sent};
use crate::prove::Statement;
use crate::request::CanonicalBody;
use crate::scope::{Gaps, Selection};
use crate::sign::{check_selection, unscopable};
use crate::trace::{Observer, REDACTED, Silent};
use crate::{
    Binding, Body, BodyHash, ClientSecret, Context, Error, ErrorCode, Proof, Result, Seen,
    Timestamp,
};

impl<C: Borrow<Context>> AwaitingBody<C> {
    /// Refuses a malformed proof, so that a server can reject the request before it reads the body.
    /// [`check_body`](Self::check_body) makes this check too.
    pub fn check_proof_format(&self) -> Result<()> {
        self.headers.proof().map(drop)
    }

    /// The last stage: canonicalizes the body and compares the proof.
    pub fn check_body(self, body: Body<'_>) -> Result<VerifiedProof> {
        self.observe_body(body, &mut Silent)
    }

    /// [`check_body`](Self::check_body) for `ash-server`. An error comes with a [`Seen`], which the
    /// server sends to the client.
    #[doc(hidden)]
    pub fn check_body_with_seen(self, body: Body<'_>) -> Result<VerifiedProof, (Error, Seen)> {
        let mut canonical = None;
        match self.match_proof(body, &mut canonical, &mut Silent) {
            Ok(matched) => Ok(self.into_verified(matched)),
            Err(error) => {
                let hash = canonical.and_then(|canonical| self.whole_hash(body, &canonical).ok());
                let error = mismatch::explain_exact_json(error, &self.headers, body, hash);
                Err((error, Seen::new(&self.binding, hash)))
            }
        }
    }

    pub(super) fn observe_body(
        self,
        body: Body<'_>,
        observer: &mut impl Observer,
    ) -> Result<VerifiedProof> {
        let matched = self.match_proof(body, &mut None, observer)?;
        Ok(self.into_verified(matched))
    }

    /// Finds which statement (set of hashes) the proof signs. The body's canonical form is left in
    /// `slot`, so that the caller can use it after an error.
    fn match_proof<'b>(
        &self,
        sent_body: Body<'b>,
        slot: &mut Option<CanonicalBody<'b>>,
        observer: &mut impl Observer,
    ) -> Result<Matched> {
        let (headers, context) = (&self.headers, self.context.borrow());
        let (evidence, likeliest) = observer.step("hash_body", |notes| {
            let canonical = sent_body.canonicalize(Some(context.mode), self.max_body_bytes)?;
            let body = &*slot.insert(canonical);
            let selection = body.select(&context.scope);
            let (whole_hash, statement) = match &selection {
                Some(selection) => (None, selection.statement(Gaps::Typed, context.previous)?),
                None => {
                    let hash = self.whole_hash(sent_body, body)?;
                    (Some(hash), body.whole(hash, context.previous)?)
                }
            };
            notes.add_hashes(whole_hash.as_ref(), &statement);
            Ok((Evidence { headers, context, body, selection, whole_hash }, statement))
        })?;
        observer.step("compare_body_hash", |notes| {
            if let Sent::Value(hash) = &headers.body_hash {
                notes.add("sentBodyHash", hash);
            }
            evidence.check_hash_headers(&likeliest)
        })?;
        let secret = observer.step("derive_secret", |notes| {
            notes.add("clientSecret", REDACTED);
            Ok(context.secret())
        })?;
        let expected = observer.step("build_proof", |notes| {
            notes.add("mode", likeliest.kind());
            notes.add("expectedProof", REDACTED);
            Ok(likeliest.prove(&secret, headers.timestamp, &context.binding))
        })?;
        let (proof, statement) = observer.step("compare_proof", |_| {
            let proof = self.headers.proof()?;
            if proof == expected {
                return evidence.check_selection().map(|()| (proof, likeliest));
            }
            let sent = SentProof {
                proof,
                secret: &secret,
                timestamp: headers.timestamp,
                binding: &context.binding,
            };
            match evidence.other_allowed_statement(&sent)? {
                Some(statement) => Ok((proof, statement)),
                None => Err(mismatch::explain(&evidence, &sent, likeliest)),
            }
        })?;

        Ok(Matched { proof, statement, missing_field: evidence.missing_field().map(Box::from) })
    }

    /// The hash of the whole body. Normally this hashes the canonical form. If exact JSON is
    /// accepted and the client hashed the bytes as sent, it hashes those.
    fn whole_hash(&self, sent: Body<'_>, canonical: &CanonicalBody<'_>) -> Result<BodyHash> {
        let hash = canonical.hash()?;
        let may_be_exact = self.accepts_exact_json && self.context().scope.is_empty();
        // Hash the exact bytes only if the header differs from the canonical hash, so that a
        // canonical request is not hashed twice.
        if may_be_exact && self.headers.body_hash.contradicts(Some(&hash)) {
            return Ok(exact_json_hash(&self.headers, sent).unwrap_or(hash));
        }
        Ok(hash)
    }

    fn into_verified(self, matched: Matched) -> VerifiedProof {
        let Matched { proof, statement, missing_field } = matched;
        let Self { headers: Headers { context_id, timestamp, .. }, binding, .. } = self;
        VerifiedProof { context_id, binding, timestamp, proof, statement, missing_field }
    }
}

/// The SHA-256 of a JSON body's bytes as sent, if that is what `x-ash-body-hash` holds.
fn exact_json_hash(headers: &Headers, body: Body<'_>) -> Option<BodyHash> {
    let (Sent::Value(claimed), Body::Json(bytes)) = (&headers.body_hash, body) else { return None };
    BodyHash::of(bytes).ok().filter(|hash| hash == claimed)
}

/// A proof that has matched, and the statement that it signs.
struct Matched {
    proof: Proof,
    statement: Statement,
    missing_field: Option<Box<str>>,
}

/// What a proof is checked against.
struct Evidence<'a> {
    headers: &'a Headers,
    context: &'a Context,
    body: &'a CanonicalBody<'a>,
    /// Present if the context has a scope.
    selection: Option<Selection<'a>>,
    /// Present if the context has no scope. A scoped proof never needs the whole body's hash.
    whole_hash: Option<BodyHash>,
}

impl Evidence<'_> {
    fn check_hash_headers(&self, expected: &Statement) -> Result<()> {
        if self.headers.scope_hash.contradicts(expected.scope.as_ref()) {
            return Err(Error::new(
                ErrorCode::ScopeMismatch,
                "x-ash-scope-hash is not the hash of this route's scope; sign the context's scope",
            ));
        }
        if self.headers.chain_hash.contradicts(expected.chain.as_ref()) {
            return Err(Error::new(
                ErrorCode::ChainBroken,
                "x-ash-chain-hash is not the hash of the proof that the context was issued to follow",
            ));
        }
        self.whole_hash.map_or(Ok(()), |hash| self.check_body_hash_header(hash, expected))
    }

    /// Checks `x-ash-body-hash` against the body's hash or the signed hash. The two differ only for
    /// an empty body in a chain, which is signed as `{}`. Clients send either one then.
    fn check_body_hash_header(&self, hash: BodyHash, signed: &Statement) -> Result<()> {
        let sent = &self.headers.body_hash;
        if sent.contradicts(Some(&hash)) && sent.contradicts(Some(&signed.body)) {
            return Err(Error::new(
                ErrorCode::ProofInvalid,
                "the body does not match x-ash-body-hash: it was changed after signing, \
                 or canonicalized differently",
            ));
        }
        Ok(())
    }

    /// Checks that a scope can safely apply to this body. Call it before accepting a scoped proof.
    fn check_selection(&self) -> Result<()> {
        match &self.selection {
            Some(_) if !self.body.has_fields() => Err(unscopable()),
            Some(selection) => check_selection(selection, self.context.mode),
            None => Ok(()),
        }
    }

    /// Tries the other statements that the context allows, after the likeliest one did not match.
    ///
    /// Only a context with a scope allows others. One is the scope's fields with `null` in the gaps
    /// of arrays. The other is the whole body, unless the proof must be scoped.
    fn other_allowed_statement(&self, sent: &SentProof<'_>) -> Result<Option<Statement>> {
        let Some(selection) = &self.selection else { return Ok(None) };
        let null_filled = selection.statement(Gaps::Null, self.context.previous)?;
        if sent.signs(&null_filled) {
            return self.check_selection().map(|()| Some(null_filled));
        }
        if self.must_be_scoped() {
            return Ok(None);
        }
        let hash = self.body.hash()?;
        let whole = self.body.whole(hash, self.context.previous)?;
        if sent.signs(&whole) {
            return self.check_body_hash_header(hash, &whole).map(|()| Some(whole));
        }
        Ok(None)
    }

    fn missing_field(&self) -> Option<&str> {
        self.selection.as_ref().filter(|_| self.body.has_fields())?.first_missing()
    }

    fn must_be_scoped(&self) -> bool {
        self.context.scope_required || self.headers.scope_hash.is_present()
    }
}

/// The proof that a request sent, with the inputs needed to test it against a statement.
struct SentProof<'a> {
    proof: Proof,
    secret: &'a ClientSecret,
    timestamp: Timestamp,
    binding: &'a Binding,
}

impl SentProof<'_> {
    fn signs(&self, statement: &Statement) -> bool {
        statement.prove(self.secret, self.timestamp, self.binding) == self.proof
    }
}
