//! The log events and metrics of kept answers.

use std::collections::BTreeMap;
use std::sync::{Mutex, Once};
use std::time::Duration;

use ash_core::ContextId;
use ash_store::{StoreError, UnixMillis};

use crate::lock;
use crate::response::report::doubtful_option;
use crate::state::State;

/// The least time between two warnings about dropped answers with the same reason. A failing store
/// or a full budget drops every answer, and must not flood the log.
const DROP_WARNING_INTERVAL: Duration = Duration::from_secs(60);

/// Tracks which warnings have been logged, so that they are not repeated.
#[derive(Default)]
pub(super) struct Warned {
    pub(super) cut_off: Warning,
    pub(super) encoded_body: Warning,
    pub(super) no_layer: Warning,
    pub(super) unreadable_body: Warning,
    /// When a dropped answer was last logged, for each reason.
    dropped_at: Mutex<BTreeMap<&'static str, UnixMillis>>,
}

impl Warned {
    fn may_log_drop(&self, reason: &'static str, now: UnixMillis) -> bool {
        let mut dropped_at = lock(&self.dropped_at);
        let is_recent = |&at: &UnixMillis| at <= now && now.since(at) < DROP_WARNING_INTERVAL;
        let may_log = !dropped_at.get(reason).is_some_and(is_recent);
        if may_log {
            dropped_at.insert(reason, now);
        }
        may_log
    }
}

/// A warning about the order of the application's layers, which is logged only once.
pub(super) struct Warning(Once);

impl Default for Warning {
    fn default() -> Self {
        Self(Once::new())
    }
}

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
    /// The sender was not the user to whom the context was issued.
    OtherCaller,
    /// The call ended too late: the store may already have deleted its context's record.
    TooLate,
    /// A layer inside the answers layer, such as a timeout, cancelled the call.
    CutOff,
    NotSealed(ash_core::Error),
    OverBudget,
    StoreFailed(StoreError),
}

pub(crate) fn answer_dropped(state: &State, id: &ContextId, why: &Dropped) {
    let (reason, cause): (_, &dyn std::fmt::Display) = match why {
        Dropped::OtherCaller => (
            "other_caller",
            &"the context was issued to another user than the sender, or to none; authentication \
              must run on the context route too",
        ),
        Dropped::TooLate => ("too_late", &"the handler outlasted its context's record"),
        Dropped::CutOff => ("cut_off", &"a timeout inside the answers layer ended the call"),
        Dropped::NotSealed(error) => ("not_sealed", error),
        Dropped::OverBudget => {
            ("over_budget", &"live answers fill `answer_budget`, or this caller's part; raise it")
        }
        Dropped::StoreFailed(error) => ("store_failed", error),
    };
    // A call that is cut off has a warning of its own, which is logged once.
    if !matches!(why, Dropped::CutOff)
        && state.keeping.warned.may_log_drop(reason, state.now().into())
    {
        let (context_id, cause) = (id.as_str(), cause.to_string());
        tracing::warn!(target: "ash", context_id, reason, cause, "ASH did not keep an answer");
    }
    #[cfg(feature = "metrics")]
    metrics::counter!("ash_answers_dropped_total", "reason" => reason).increment(1);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_reason_for_a_dropped_answer_is_logged_once_a_minute() {
        let warned = Warned::default();
        for (now, may_log) in [(1, true), (60_000, false), (60_001, true), (100_000, false)] {
            for reason in ["over_budget", "store_failed"] {
                assert_eq!(warned.may_log_drop(reason, UnixMillis(now)), may_log);
            }
        }
    }
}
