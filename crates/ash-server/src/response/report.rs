//! Log events and counters.

use std::time::{Duration, SystemTime};

use ash_core::{ContextId, ErrorCode};
use ash_store::StoreError;

use super::Refusal;
use super::log_limit::{LogLimit, Logging};

const MAX_LOGGED_PATH: usize = 256;

/// The parts of a request that are safe to log. The query is left out, because it may contain
/// secrets.
#[derive(Clone, Copy)]
pub(crate) struct LoggedRequest<'r> {
    pub(crate) method: &'r str,
    pub(crate) path: &'r str,
    /// The context id as the client sent it. It is logged only if it is well-formed.
    pub(crate) context_id: Option<&'r str>,
}

/// Logs and counts a refusal, without a rate limit. This is for refusals made where no server, and
/// so no [`LogLimit`], is at hand.
pub(crate) fn refused(refusal: &Refusal, request: LoggedRequest<'_>, enforced: bool) {
    log_refusal(refusal, request, enforced, 0);
    count_refusal(refusal, enforced);
}

/// Counts a refusal, and logs it unless the log has had too many like it.
pub(crate) fn refused_within(
    limit: &LogLimit,
    now: SystemTime,
    refusal: &Refusal,
    request: LoggedRequest<'_>,
    enforced: bool,
) {
    if let Logging::Log { suppressed } = limit.check(refusal, now) {
        log_refusal(refusal, request, enforced, suppressed);
    }
    count_refusal(refusal, enforced);
}

fn log_refusal(refusal: &Refusal, request: LoggedRequest<'_>, enforced: bool, suppressed: u64) {
    let (code, reason) = (refusal.code().as_str(), refusal.message());
    let LoggedRequest { method, path, context_id } = request;
    let path = path.get(..path.floor_char_boundary(MAX_LOGGED_PATH));
    let context_id = context_id.filter(|id| id.parse::<ContextId>().is_ok());
    let suppressed = (suppressed > 0).then_some(suppressed);
    if refusal.code() == ErrorCode::Internal {
        let cause = refusal.cause.as_ref().map(tracing::field::display);
        tracing::error!(
            target: "ash", code, method, path, enforced, context_id, reason, cause, suppressed,
            "ASH refusal"
        );
    } else {
        tracing::warn!(
            target: "ash", code, method, path, enforced, context_id, reason, suppressed,
            "ASH refusal"
        );
    }
}

#[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
fn count_refusal(refusal: &Refusal, enforced: bool) {
    #[cfg(feature = "metrics")]
    {
        let (code, enforced) = (refusal.code().as_str(), if enforced { "true" } else { "false" });
        metrics::counter!("ash_refusals_total", "code" => code, "enforced" => enforced)
            .increment(1);
    }
}

/// Records how long a request waited for one store operation.
#[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
pub(crate) fn waited_for_store(time: Duration) {
    #[cfg(feature = "metrics")]
    metrics::histogram!("ash_store_wait_seconds").record(time);
}

pub(crate) fn store_shed_operation() {
    #[cfg(feature = "metrics")]
    metrics::counter!("ash_store_shed_total").increment(1);
}

pub(crate) fn verified() {
    #[cfg(feature = "metrics")]
    metrics::counter!("ash_requests_verified_total").increment(1);
}

pub(crate) fn issued() {
    #[cfg(feature = "metrics")]
    metrics::counter!("ash_contexts_issued_total").increment(1);
}

pub(crate) fn book_issued() {
    #[cfg(feature = "metrics")]
    metrics::counter!("ash_books_issued_total").increment(1);
}

/// Logs that a book could not be stored. The client still gets its context, so this is the only
/// sign of the failure.
pub(crate) fn book_not_issued(cause: &StoreError) {
    tracing::warn!(target: "ash", %cause, "ASH could not store a book, and sent the context alone");
}

pub(crate) fn page_spent() {
    #[cfg(feature = "metrics")]
    metrics::counter!("ash_pages_spent_total").increment(1);
}

/// Logs the route rules when a server is built.
pub(crate) fn rules(table: &str, is_report_only: bool) {
    if is_report_only {
        tracing::warn!(target: "ash::rules", "ASH is in report-only mode, and does not enforce:{table}");
    } else {
        tracing::info!(target: "ash::rules", "ASH rules:{table}");
    }
}

/// Warns of a configuration that is valid, but probably a mistake.
pub(crate) fn doubtful_option(problem: &str) {
    tracing::warn!(target: "ash", "ASH configuration: {problem}");
}
