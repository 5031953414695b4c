//! The log events and metrics of kept answers.

use std::sync::Once;

use ash_core::ContextId;
use ash_store::StoreError;

use crate::response::report::doubtful_option;

/// The mistakes in an application's order of layers. Each is logged once.
pub(super) struct Warned {
    pub(super) cut_off: Warning,
    pub(super) encoded_body: Warning,
    pub(super) no_layer: Warning,
    pub(super) unreadable_body: Warning,
}

impl Warned {
    pub(super) fn new() -> Self {
        let [cut_off, encoded_body, no_layer, unreadable_body] =
            std::array::from_fn(|_| Warning(Once::new()));
        Self { cut_off, encoded_body, no_layer, unreadable_body }
    }
}

pub(super) struct Warning(Once);

impl Warning {
    pub(super) fn log_once(&self, problem: &str, cure: &str) {
        self.0.call_once(|| doubtful_option(&format!("{problem}; {cure}")));
    }
}

pub(super) fn answer_kept() {
    #[cfg(feature = "metrics")]
    metrics::counter!("ash_answers_kept_total").increment(1);
}

pub(super) fn answer_shortened() {
    #[cfg(feature = "metrics")]
    metrics::counter!("ash_answers_shortened_total").increment(1);
}

pub(super) fn answer_replayed() {
    #[cfg(feature = "metrics")]
    metrics::counter!("ash_answers_replayed_total").increment(1);
}

pub(super) fn calls_left_behind_changed(_by: f64) {
    #[cfg(feature = "metrics")]
    metrics::gauge!("ash_calls_left_behind").increment(_by);
}

/// Why a call ran, but has no kept answer.
pub(crate) enum Dropped {
    /// Its sender was not the one to whom its context was issued.
    OtherCaller,
    /// Its context's record was due to go before it ended.
    TooLate,
    /// A layer inside the answers layer gave up on it.
    CutOff,
    NotSealed(ash_core::Error),
    OverBudget {
        should_warn: bool,
    },
    StoreFailed(StoreError),
}

pub(crate) fn answer_dropped(id: &ContextId, why: &Dropped) {
    let (reason, cause): (_, &dyn std::fmt::Display) = match why {
        Dropped::OtherCaller => (
            "other_caller",
            &"the context was issued to another user than the sender, or to none; authentication \
              must run on the context route too",
        ),
        Dropped::TooLate => ("too_late", &"the handler outlasted its context's record"),
        Dropped::CutOff => ("cut_off", &"a timeout inside the answers layer ended the call"),
        Dropped::NotSealed(error) => ("not_sealed", error),
        Dropped::OverBudget { .. } => {
            ("over_budget", &"live answers fill `answer_budget`, or this caller's part; raise it")
        }
        Dropped::StoreFailed(error) => ("store_failed", error),
    };
    // A call that is cut off has a warning of its own, which is logged once.
    if !matches!(why, Dropped::OverBudget { should_warn: false } | Dropped::CutOff) {
        let (context_id, cause) = (id.as_str(), cause.to_string());
        tracing::warn!(target: "ash", context_id, reason, cause, "ASH did not keep an answer");
    }
    #[cfg(feature = "metrics")]
    metrics::counter!("ash_answers_dropped_total", "reason" => reason).increment(1);
}
