//! Wraps the verification stages of `ash-core`, so that the rest of the server can treat the
//! current scheme and ASHv1 alike.

#[cfg(feature = "v1")]
use ash_core::v1;
use ash_core::{
    Binding, Body, ChainHash, Context, ContextId, Error, ErrorCode, Mode, Request, Timestamp,
    VerifiedProof,
};
use ash_scope_policy::Policy;
use ash_store::Record;

use crate::request::Incoming;
use crate::response::Refusal;
use crate::routes::Rules;
use crate::state::details::ContextDetails;
use crate::state::settings::Settings;

/// A request with well-formed headers.
pub(super) enum Claim {
    Current(ash_core::AwaitingContext),
    /// An ASHv1 request. The error is returned if its context turns out not to be an ASHv1 context.
    #[cfg(feature = "v1")]
    V1(v1::AwaitingContext, Error),
}

pub(super) enum AwaitingBody {
    Current(ash_core::AwaitingBody),
    #[cfg(feature = "v1")]
    V1(v1::AwaitingBody),
}

pub(super) enum Proven {
    Current(VerifiedProof),
    #[cfg(feature = "v1")]
    V1(v1::VerifiedProof),
}

impl Claim {
    pub(super) fn read(
        request: &impl Incoming,
        settings: &Settings,
        rules: &Rules<'_>,
        now: Timestamp,
    ) -> Result<Self, Error> {
        let verifier = settings.verifier.accept_exact_json(rules.takes_exact_json);
        let current = verifier.check_headers(request.headers(), now);
        #[cfg(feature = "v1")]
        if let (Err(error), Some(names)) = (&current, &settings.v1)
            && error.code() == ErrorCode::ProofMissing
        {
            match names.check_headers(request.headers(), &settings.verifier) {
                Err(unsigned) if unsigned.code() == ErrorCode::ProofMissing => {}
                stage => return Ok(Self::V1(stage?, error.clone())),
            }
        }
        current.map(Self::Current)
    }

    pub(super) fn context_id(&self) -> &ContextId {
        match self {
            Self::Current(stage) => stage.context_id(),
            #[cfg(feature = "v1")]
            Self::V1(stage, _) => stage.context_id(),
        }
    }

    /// Checks the request against a page's context. An ASHv1 request fails, because books do not
    /// support that scheme.
    pub(super) fn check_page(
        self,
        request: &Request<'_>,
        page: Context,
    ) -> Result<AwaitingBody, Error> {
        match self {
            Self::Current(stage) => stage.check_context(request, page).map(AwaitingBody::Current),
            #[cfg(feature = "v1")]
            Self::V1(_, error) => Err(error),
        }
    }

    /// Checks the request against its stored context. The stored record decides the scheme, so a
    /// client cannot downgrade to ASHv1.
    pub(super) fn check_context(
        self,
        request: &Request<'_>,
        record: Record,
        mode: Mode,
        details: &ContextDetails,
        policy: Option<&Policy>,
    ) -> Result<AwaitingBody, Error> {
        match (self, details.v1) {
            (Self::Current(stage), false) => {
                let context = context(record, details, policy)?.mode(mode);
                stage.check_context(request, context).map(AwaitingBody::Current)
            }
            (Self::Current(_), true) => Err(Error::new(
                ErrorCode::ModeViolation,
                "the context was issued for ASHv1, whose requests have no x-ash-ts",
            )),
            #[cfg(feature = "v1")]
            (Self::V1(_, error), false) => Err(error),
            #[cfg(feature = "v1")]
            (Self::V1(_, _), true) if policy.is_some_and(Policy::is_required) => Err(Error::new(
                ErrorCode::ScopeMismatch,
                "this route requires a scoped proof, which ASHv1 does not have",
            )),
            #[cfg(feature = "v1")]
            (Self::V1(stage, _), true) => {
                let context = v1::Context::new(record.id, record.nonce, &record.binding, mode)?;
                stage.check_context(request, context).map(AwaitingBody::V1)
            }
        }
    }
}

fn context(
    record: Record,
    details: &ContextDetails,
    policy: Option<&Policy>,
) -> Result<Context, Error> {
    let nonce = record
        .nonce
        .ok_or_else(|| Error::new(ErrorCode::Internal, "the stored context has no nonce"))?;
    let context = Context::new(record.id, nonce, record.binding);
    let context = match policy {
        Some(policy) if policy.is_required() => context.required_scope(policy.scope().clone()),
        Some(policy) => context.scope(policy.scope().clone()),
        None => context,
    };
    Ok(match &details.previous {
        Some(previous) => context.after(previous.hash.parse()?),
        None => context,
    })
}

impl AwaitingBody {
    pub(super) fn check_proof_format(&self) -> Result<(), Refusal> {
        match self {
            Self::Current(stage) => stage.check_proof_format().map_err(|error| {
                Refusal::from(error).with_seen_endpoint(stage.context().binding())
            }),
            #[cfg(feature = "v1")]
            Self::V1(stage) => Ok(stage.check_proof_format()?),
        }
    }

    /// The context whose nonce keys the kept answer, or `None` if no answer may be kept. ASHv1 has
    /// no answers. Nor does a request that included its nonce, because anyone who saw that request
    /// could decrypt the answer.
    pub(super) fn sealing_context(&self) -> Option<&Context> {
        match self {
            Self::Current(stage) => (!stage.reveals_nonce()).then(|| stage.context()),
            #[cfg(feature = "v1")]
            Self::V1(_) => None,
        }
    }

    pub(super) fn check_body(self, body: Body<'_>) -> Result<Proven, Refusal> {
        match self {
            Self::Current(stage) => stage
                .check_body_with_seen(body)
                .map(Proven::Current)
                .map_err(|(error, seen)| Refusal::from(error).with_seen(|| Some(seen))),
            #[cfg(feature = "v1")]
            Self::V1(stage) => Ok(Proven::V1(stage.check_body(body)?)),
        }
    }
}

impl Proven {
    pub(super) fn context_id(&self) -> &ContextId {
        match self {
            Self::Current(proof) => proof.context_id(),
            #[cfg(feature = "v1")]
            Self::V1(proof) => proof.context_id(),
        }
    }

    /// The endpoint that the proof covers. An ASHv1 proof covers less of it than the context was
    /// issued for.
    pub(super) fn binding(&self) -> &Binding {
        match self {
            Self::Current(proof) => proof.binding(),
            #[cfg(feature = "v1")]
            Self::V1(proof) => proof.binding(),
        }
    }

    pub(super) fn chain_hash(&self) -> ChainHash {
        match self {
            Self::Current(proof) => proof.proof().chain_hash(),
            #[cfg(feature = "v1")]
            Self::V1(proof) => proof.chain_hash(),
        }
    }

    /// The proof, unless it is an ASHv1 one.
    pub(super) fn current(&self) -> Option<&VerifiedProof> {
        match self {
            Self::Current(proof) => Some(proof),
            #[cfg(feature = "v1")]
            Self::V1(_) => None,
        }
    }

    pub(super) fn is_scoped(&self) -> bool {
        self.current().is_some_and(|proof| !proof.covers_whole_body())
    }
}
