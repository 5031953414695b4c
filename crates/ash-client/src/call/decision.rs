//! Decides what a call does after each response or failure: resend, sign again, or end.
//!
//! `conformance/vectors/decisions.json` holds the cases, which the JavaScript module runs too.

use ash_core::ErrorCode::{self, *};

use super::grant::Grant;
use super::outcome::Outcome;
use crate::books::{self, PageUse};
use crate::clock::Moment;

/// How often an idempotent call may get a new context. More would queue up handlers that wait for
/// the same idempotency key, and would use up the rate limit.
const MAX_IDEMPOTENT_REPLACEMENTS: u32 = 4;

/// What is known when the outcome of a copy arrives.
pub(super) struct Situation<'a> {
    pub(super) grant: &'a Grant,
    /// The call is a `GET`, `HEAD` or `OPTIONS`.
    pub(super) is_read: bool,
    pub(super) is_idempotent: bool,
    /// The caller passed the context in.
    pub(super) is_given: bool,
    /// The server has announced that it keeps the answer.
    pub(super) keeps_answer: bool,
    /// How many contexts the call had before this one.
    pub(super) replacements: u32,
    pub(super) has_corrected_clock: bool,
    /// An earlier copy with this context may have run, and its response is unknown.
    pub(super) is_in_doubt: bool,
    /// No other copy with this context may have run.
    pub(super) is_only_copy: bool,
    /// The transport may have sent this copy more than once.
    pub(super) may_have_retried: bool,
    /// Only the kept answer can tell whether this response is the handler's.
    pub(super) needs_kept_answer: bool,
    /// When this copy was sent, or the first of those that an outer layer has turned away.
    pub(super) sent_at: Moment,
    pub(super) now: Moment,
}

pub(super) enum Step {
    /// Sign the same context again with a corrected timestamp. The handler still runs at most once.
    CorrectClock,
    /// Sign with another context.
    Replace(PageUse),
    /// Send the same copy again, if there is time.
    Resend,
    End,
}

/// Chooses the next step. `is_cleared` is true if the outcome shows that the context did not run.
pub(super) fn next_step(outcome: Outcome<'_>, situation: &Situation<'_>, is_cleared: bool) -> Step {
    if let Some(refusal) = outcome.refusal() {
        let code = refusal.code();
        if code == TimestampInvalid && !is_cleared && !situation.has_corrected_clock {
            return Step::CorrectClock;
        }
        if may_replace(situation) && should_replace(code, situation, is_cleared) {
            return Step::Replace(page_use_after(code, situation));
        }
        if is_cleared {
            return Step::End;
        }
    }
    // Resend only if the server keeps the answer or the call is idempotent. Otherwise the route may
    // not be protected by ASH at all, and every copy would run.
    let may_resend = situation.keeps_answer || situation.is_idempotent;
    let retries_429 = situation.is_in_doubt || situation.is_idempotent;
    if may_resend && (may_pass(outcome, retries_429) || situation.needs_kept_answer) {
        Step::Resend
    } else {
        Step::End
    }
}

/// Whether the failure is transient, so that a retry may succeed. `retries_429` says whether a 429
/// from a gateway counts.
pub(super) fn may_pass(outcome: Outcome<'_>, retries_429: bool) -> bool {
    match outcome {
        Outcome::NotConnected | Outcome::Broken => true,
        Outcome::Unmarked(status) if status == 429 => retries_429,
        Outcome::Unmarked(status) => status == 408 || status.is_server_error(),
        Outcome::Refused(refusal) => {
            refusal.details.is_pending || matches!(refusal.code(), Internal | RateLimited)
        }
        Outcome::Handled | Outcome::KeptRefusal(_) | Outcome::TimedOut => false,
    }
}

fn may_replace(situation: &Situation<'_>) -> bool {
    if situation.is_idempotent {
        return situation.replacements < MAX_IDEMPOTENT_REPLACEMENTS;
    }
    // A page can always be replaced, but an ordinary context only if it is the call's first. This
    // terminates, because a call's third context is never a page.
    !situation.is_given && (situation.grant.page.is_some() || situation.replacements == 0)
}

fn should_replace(code: ErrorCode, situation: &Situation<'_>, is_cleared: bool) -> bool {
    let is_page = situation.grant.page.is_some();
    // The context was taken over from a try that an outer layer rejected, for example with 401. If
    // it has since expired, or the user has changed after a new sign-in, the call needs a new one.
    let is_left_over = situation.grant.earlier.is_some() && !situation.is_in_doubt && !is_page;
    let is_safe = is_cleared || (situation.is_read && situation.is_only_copy);
    match code {
        // Sign a read again after any refusal of its page. This cannot depend on `unused`, because
        // the refusal of a `HEAD` has no body.
        _ if situation.is_read && is_page => true,
        ContextNotFound => is_safe || situation.is_idempotent,
        ContextExpired => is_safe || situation.is_idempotent || is_left_over,
        ContextAlreadyUsed => situation.is_read || situation.is_idempotent,
        BindingMismatch => is_cleared || is_left_over,
        _ => false,
    }
}

/// Whether the next context may be a page. If two pages have failed, the route may not accept
/// pages, so the third attempt fetches an ordinary context.
fn page_use_after(code: ErrorCode, situation: &Situation<'_>) -> PageUse {
    match code {
        ContextNotFound | ContextExpired | ContextAlreadyUsed if situation.is_idempotent => {
            PageUse::OwnOrBorrowed
        }
        _ if situation.replacements > 0 || !books::ends_book(code) => PageUse::None,
        BindingMismatch => PageUse::Own,
        _ => PageUse::OwnOrBorrowed,
    }
}
