//! Log events and counters.

use ash_core::{ContextId, ErrorCode};
use ash_store::StoreError;

use super::Refusal;

const MAX_LOGGED_PATH: usize = 256;

/// What the log may say of a request. The query is left out, since it can hold anything.
#[derive(Clone, Copy)]
pub(crate) struct LoggedRequest<'r> {
    pub(crate) method: &'r str,
    pub(crate) path: &'r str,
    /// As it was sent. It is logged only if it is well-formed.
    pub(crate) context_id: Option<&'r str>,
}

pub(crate) fn refused(refusal: &Refusal, request: LoggedRequest<'_>, enforced: bool) {
    let (code, reason) = (refusal.code().as_str(), refusal.message());
    let LoggedRequest { method, path, context_id } = request;
    let path = path.get(..path.floor_char_boundary(MAX_LOGGED_PATH));
    let context_id = context_id.filter(|id| id.parse::<ContextId>().is_ok());
    if refusal.code() == ErrorCode::Internal {
        let cause = refusal.cause.as_ref().map(tracing::field::display);
        tracing::error!(
            target: "ash", code, method, path, enforced, context_id, reason, cause, "ASH refusal"
        );
    } else {
        tracing::warn!(target: "ash", code, method, path, enforced, context_id, reason, "ASH refusal");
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

pub(crate) fn book_issued() {
    #[cfg(feature = "metrics")]
    metrics::counter!("ash_books_issued_total").increment(1);
}

/// The client gets its context all the same, so this is the only trace of the failure.
pub(crate) fn book_not_issued(cause: &StoreError) {
    tracing::warn!(target: "ash", %cause, "ASH could not store a book, and sent the context alone");
}

pub(crate) fn page_spent() {
    #[cfg(feature = "metrics")]
    metrics::counter!("ash_pages_spent_total").increment(1);
}

/// The table of rules, when a server is built.
pub(crate) fn rules(table: &str, is_report_only: bool) {
    if is_report_only {
        tracing::warn!(target: "ash::rules", "ASH is in report-only mode, and does not enforce:{table}");
    } else {
        tracing::info!(target: "ash::rules", "ASH rules:{table}");
    }
}

/// An option that is allowed, but is unlikely to do what its author meant.
pub(crate) fn doubtful_option(problem: &str) {
    tracing::warn!(target: "ash", "ASH configuration: {problem}");
}
