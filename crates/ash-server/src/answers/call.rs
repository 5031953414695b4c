//! How far one request on a route that keeps answers has come.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use ash_core::answer::AnswerKey;
use ash_core::{Context, ContextId, Proof, VerifiedProof};
use ash_store::UnixMillis;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::caller::Caller;
use crate::request::Incoming;
use crate::response::Refusal;
use crate::state::State;

/// Verification writes this, and the answers layer reads it when the request ends or is dropped.
#[derive(Default)]
pub(crate) struct Call {
    begun: OnceLock<Begun>,
    sealer: OnceLock<Box<Sealer>>,
    is_verified: AtomicBool,
    middleware: Mutex<Middleware>,
}

pub(super) struct Begun {
    /// When the record of the call's context or book may be deleted.
    pub(super) record_goes_at: UnixMillis,
    pub(super) caller: Caller,
    /// A shutdown waits for as long as this exists.
    _in_flight: TaskTrackerToken,
}

/// The progress of the verifying middleware and the handler, as the answers layer sees it.
#[derive(Clone, Copy, Default, PartialEq)]
enum Middleware {
    /// No middleware has claimed the call. Without the answers layer none ever does, since no other
    /// layer can then come between keeping and verification.
    #[default]
    Unclaimed,
    Running,
    /// It gave a response with this status, or none because it failed or panicked.
    Ended(Option<u16>),
    /// A layer in between gave up on the request, so nobody knows what was committed.
    CutOff,
    /// The response has left the answers layer, and the call was not cut off.
    Concluded,
}

/// What it takes to seal the answer to one call.
pub(crate) struct Sealer {
    pub(super) id: ContextId,
    pub(super) proof: Proof,
    pub(super) key: AnswerKey,
    /// If set, this is the answer, whatever response the sender gets.
    pub(super) substitute: Option<Box<Refusal>>,
}

impl Sealer {
    pub(crate) fn new(context: &Context, verified: &VerifiedProof) -> Self {
        let key = AnswerKey::for_verified(context, verified);
        Self { id: context.id().clone(), proof: verified.proof(), key, substitute: None }
    }

    /// Keeps the standard response to this refusal, and not the response that the sender gets.
    pub(crate) fn substitute(&mut self, refusal: Refusal) {
        self.substitute = Some(Box::new(refusal));
    }
}

impl Call {
    /// To be called just before the spend is sent. From here on, nothing cancels the call. `user`
    /// is the one to whom the context or book was issued.
    pub(crate) fn begin(
        &self,
        state: &State,
        request: &impl Incoming,
        user: Option<&str>,
        record_goes_at: UnixMillis,
    ) -> Result<(), Refusal> {
        let caller = Caller::of(state, request, user);
        let token = state.keeping.in_flight.admit(caller)?;
        self.begun.get_or_init(|| Begun { record_goes_at, caller, _in_flight: token });
        Ok(())
    }

    /// To be called once this copy's spend is known to have won. Its response is then the answer.
    pub(crate) fn keep_with(&self, sealer: Box<Sealer>) {
        self.sealer.get_or_init(|| sealer);
    }

    /// To be called when the request has passed verification, and its handler is about to start.
    pub(crate) fn set_verified(&self) {
        self.is_verified.store(true, SeqCst);
    }

    /// False if the call is not free to be verified.
    pub(super) fn claim(&self) -> bool {
        let mut middleware = self.middleware();
        let is_free = match *middleware {
            Middleware::Unclaimed => true,
            // A layer in between may retry a request that was refused before its spend had won.
            Middleware::Ended(_) => self.sealer().is_none() && !self.is_verified(),
            Middleware::Running | Middleware::CutOff | Middleware::Concluded => false,
        };
        if is_free {
            *middleware = Middleware::Running;
        }
        is_free
    }

    /// Records the status that the verifying middleware has responded with, if any.
    pub(super) fn end_middleware(&self, status: Option<u16>) {
        let mut middleware = self.middleware();
        if *middleware == Middleware::Running {
            *middleware = Middleware::Ended(status);
        }
    }

    /// Decides whether the call was cut off, from the status that leaves the answers layer. Nobody
    /// can claim the call afterwards.
    pub(super) fn conclude(&self, status: Option<u16>) {
        let mut middleware = self.middleware();
        let is_cut_off = match *middleware {
            Middleware::Running | Middleware::CutOff => true,
            // A timeout can also strike after the handler has ended, while a layer in between
            // commits. The only sign of that is a timeout's status which the handler did not give.
            Middleware::Ended(own) => status != own && matches!(status, Some(408 | 504)),
            Middleware::Unclaimed | Middleware::Concluded => false,
        };
        *middleware = if is_cut_off { Middleware::CutOff } else { Middleware::Concluded };
    }

    pub(super) fn is_cut_off(&self) -> bool {
        *self.middleware() == Middleware::CutOff
    }

    pub(super) fn is_verified(&self) -> bool {
        self.is_verified.load(SeqCst)
    }

    pub(super) fn begun(&self) -> Option<&Begun> {
        self.begun.get()
    }

    pub(super) fn sealer(&self) -> Option<&Sealer> {
        self.sealer.get().map(Box::as_ref)
    }

    fn middleware(&self) -> MutexGuard<'_, Middleware> {
        self.middleware.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
