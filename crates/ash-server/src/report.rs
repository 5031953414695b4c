//! Log events and counters.

use ash_core::ErrorCode;

use crate::Refusal;

const MAX_LOGGED_PATH: usize = 256;

pub(crate) fn refused(refusal: &Refusal, method: &str, path: &str, enforced: bool) {
    let (code, reason) = (refusal.code().as_str(), refusal.message());
    let path = path.get(..path.floor_char_boundary(MAX_LOGGED_PATH));
    if refusal.code() == ErrorCode::Internal {
        let cause = refusal.cause.as_ref().map(tracing::field::display);
        tracing::error!(target: "ash", code, method, path, enforced, reason, cause, "ASH refusal");
    } else {
        tracing::warn!(target: "ash", code, method, path, enforced, reason, "ASH refusal");
    }
    #[cfg(feature = "metrics")]
    {
        let enforced = if enforced { "true" } else { "false" };
        metrics::counter!("ash_refusals_total", "code" => code, "enforced" => enforced)
            .increment(1);
    }
}

pub(crate) fn verified() {
    #[cfg(feature = "metrics")]
    metrics::counter!("ash_requests_verified_total").increment(1);
}

pub(crate) fn issued() {
    #[cfg(feature = "metrics")]
    metrics::counter!("ash_contexts_issued_total").increment(1);
}
