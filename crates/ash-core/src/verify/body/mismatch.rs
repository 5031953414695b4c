//! Explains why a proof did not match. The request is already refused, and nothing here can accept
//! it.

use super::{Evidence, SentProof, exact_json_hash};
use crate::headers::Headers;
use crate::prove::Statement;
use crate::scope::Gaps;
use crate::{Body, BodyHash, Error, ErrorCode, Proof, Result};

/// Chooses the most helpful error for a proof that matches none of the statements that its context
/// allows.
pub(super) fn explain(
    evidence: &Evidence<'_>,
    sent: &SentProof<'_>,
    likeliest: Statement,
) -> Error {
    find_mistake(evidence, sent, likeliest).err().unwrap_or_else(Proof::mismatch)
}

/// Names the cause if the client has hashed a JSON body's exact bytes where that is not accepted.
/// `expected` is the hash that the verifier took for the whole body.
pub(super) fn explain_exact_json(
    error: Error,
    headers: &Headers,
    body: Body<'_>,
    expected: Option<BodyHash>,
) -> Error {
    let hashed_exact_bytes = error.code() == ErrorCode::ProofInvalid
        && exact_json_hash(headers, body).is_some_and(|exact| Some(exact) != expected);
    if !hashed_exact_bytes {
        return error;
    }
    Error::new(
        ErrorCode::ProofInvalid,
        "x-ash-body-hash is the hash of the JSON body as sent, but a route that has a scope or \
         takes raw bodies needs the hash of its canonical form",
    )
}

/// Checks for common client mistakes, and returns the error for the first one found.
fn find_mistake(evidence: &Evidence<'_>, sent: &SentProof<'_>, likeliest: Statement) -> Result<()> {
    let Evidence { context, body, selection, .. } = evidence;
    let needs_scope = selection.is_some() && evidence.must_be_scoped();
    if !needs_scope && context.previous.is_none() {
        return Ok(());
    }

    let hash = evidence.whole_hash.map_or_else(|| body.hash(), Ok)?;
    if needs_scope && sent.signs(&body.whole(hash, context.previous)?) {
        return Err(Error::new(
            ErrorCode::ScopeMismatch,
            "the proof covers the whole body where a scoped one is required; \
             sign the context's scope",
        ));
    }
    if context.previous.is_some() {
        let mut unchained = vec![Statement { chain: None, ..likeliest }, body.whole(hash, None)?];
        if let Some(selection) = selection {
            unchained.push(selection.statement(Gaps::Null, None)?);
        }
        if unchained.iter().any(|statement| sent.signs(statement)) {
            return Err(Error::new(
                ErrorCode::ChainBroken,
                "the context continues a chain, but the proof leaves out the previous proof",
            ));
        }
    }
    if needs_scope { evidence.check_selection() } else { Ok(()) }
}
