//! The progress of one request on a route that keeps answers.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, OnceLock};

use ash_core::answer::AnswerKey;
use ash_core::{Context, ContextId, Proof, VerifiedProof};
use ash_store::UnixMillis;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::caller::Caller;
use crate::lock;
use crate::request::Incoming;
use crate::response::Refusal;
use crate::state::State;

/// The state that verification shares with the answers layer. The layer reads it when the request
/// ends or is cancelled.
#[derive(Default)]
pub(crate) struct Call {
    begun: OnceLock<Begun>,
    sealer: OnceLock<Box<Sealer>>,
    is_verified: AtomicBool,
    middleware: Mutex<Middleware>,
}

pub(super) struct Begun {
    /// When the store may delete the record of the call's context or book.
    pub(super) record_goes_at: UnixMillis,
    pub(super) caller: Caller,
    /// A shutdown waits for as long as this exists.
    _in_flight: TaskTrackerToken,
}

/// The progress of the verifying middleware and the handler, as the answers layer sees it.
#[derive(Clone, Copy, Default, PartialEq)]
enum Middleware {
    /// No middleware has claimed the call. Without an answers layer none ever does, because no
    /// other layer can then cut the call off between verifying and keeping.
    #[default]
    Unclaimed,
    Running,
    /// The middleware has returned a response with this status, or `None` if it failed or panicked.
    Ended(Option<u16>),
    /// A layer between the answers layer and the middleware, such as a timeout, cancelled the
    /// request. It is unknown what the handler committed.
    CutOff,
    /// The response has left the answers layer, and the call was not cut off.
    Concluded,
}

/// The key and ids for sealing (encrypting) one call's answer.
pub(crate) struct Sealer {
    pub(super) id: ContextId,
    pub(super) proof: Proof,
    pub(super) key: AnswerKey,
    /// If set, this refusal is kept as the answer, instead of the response that the sender gets.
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
    /// Begins the call, just before the store is asked to spend its context. From then on, a
    /// disconnect or an outer timeout does not cancel it. `user` is the user to whom the context or
    /// book was issued.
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

    /// Marks this request's response as the one to keep. Call it only after this request has spent
    /// the context.
    pub(crate) fn keep_with(&self, sealer: Box<Sealer>) {
        self.sealer.get_or_init(|| sealer);
    }

    /// Records that the request has passed verification, and that its handler is about to run.
    pub(crate) fn set_verified(&self) {
        self.is_verified.store(true, SeqCst);
    }

    /// Claims the call for the verifying middleware. Returns false if another attempt is running or
    /// has spent the context, or if the call is over.
    pub(super) fn claim(&self) -> bool {
        let mut middleware = self.middleware();
        let is_free = match *middleware {
            Middleware::Unclaimed => true,
            // A layer in between may retry a request that was refused without spending its context.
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

    /// Ends the call, and decides whether an inner layer cancelled it. `status` is that of the
    /// response leaving the answers layer. The call cannot be claimed afterwards.
    pub(super) fn conclude(&self, status: Option<u16>) {
        let mut middleware = self.middleware();
        let is_cut_off = match *middleware {
            Middleware::Running | Middleware::CutOff => true,
            // A timeout can also fire after the handler has returned, while a layer in between is
            // committing. The only sign of it is a 408 or 504 that the handler did not return.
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
        lock(&self.middleware)
    }
}
