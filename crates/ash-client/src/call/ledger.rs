//! Tracks whether a call may have run its handler. Only this file can decide that it did not.
//!
//! Once a copy is handed to the transport, its context counts as "may have run", until firm
//! evidence "clears" it. A refusal alone is not enough. Browsers and proxies resend a request whose
//! response was lost, so the refusal may be for a second copy after the first has run.

use std::fmt;
use std::sync::Mutex;
use std::time::Duration;

use ash_core::{ContextId, ErrorCode};

use super::decision::Situation;
use super::outcome::Outcome;
use crate::Refusal;
use crate::state::lock;

/// The store must have begun this long before the send, and this long after the context arrived.
/// The margins cover clocks that run at different rates, and an age that is measured in seconds.
const MARGIN_BEFORE_SEND: Duration = Duration::from_millis(100);
const MARGIN_AFTER_RECEIPT: Duration = Duration::from_secs(2);

/// The copies that one call has sent or taken over, in all of its tries.
#[derive(Default)]
pub(crate) struct Ledger {
    /// The context id of each copy that may have run.
    uncleared: Mutex<Vec<ContextId>>,
    last: Mutex<Option<ContextId>>,
}

/// What the caller is told about a call.
#[derive(Clone, Debug)]
pub(crate) struct Verdict {
    pub(crate) may_have_run: bool,
    /// The last context that may have run or, if none may have, the last one that was sent.
    pub(crate) context_id: Option<ContextId>,
}

impl Ledger {
    pub(super) fn record_copy(&self, id: &ContextId) {
        lock(&self.uncleared).push(id.clone());
        *lock(&self.last) = Some(id.clone());
    }

    pub(super) fn has_only_one_copy(&self, id: &ContextId) -> bool {
        lock(&self.uncleared).iter().filter(|copy| *copy == id).count() == 1
    }

    /// Clears the context if the outcome shows that it did not run. Returns whether it was cleared.
    pub(super) fn clear_if_proven(&self, outcome: Outcome<'_>, situation: &Situation<'_>) -> bool {
        let is_proven = proves_not_run(outcome, situation);
        if is_proven {
            lock(&self.uncleared).retain(|copy| copy != situation.grant.context.id());
        }
        is_proven
    }

    pub(crate) fn verdict(&self) -> Verdict {
        let uncleared = lock(&self.uncleared).last().cloned();
        let may_have_run = uncleared.is_some();
        Verdict { may_have_run, context_id: uncleared.or_else(|| lock(&self.last).clone()) }
    }
}

/// Writes the suffix of an error message: the context id, and a warning if the call may have run.
impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let warning = if self.may_have_run { "; the call may have run" } else { "" };
        self.context_id.as_ref().map_or(Ok(()), |id| write!(f, " (context {id}{warning})"))
    }
}

/// Whether it is certain that no copy with this context ran a handler. These five cases are the
/// only evidence that counts.
fn proves_not_run(outcome: Outcome<'_>, situation: &Situation<'_>) -> bool {
    use ErrorCode::*;
    let Situation { grant, is_only_copy, .. } = *situation;
    let refusal = match outcome {
        // 1. The connection was refused for every copy, and the transport tried only once.
        Outcome::NotConnected => return is_only_copy && !situation.may_have_retried,
        // 2. The kept answer is a refusal, so the one copy that spent the context did not run.
        Outcome::KeptRefusal(_) => return true,
        Outcome::Refused(refusal) => refusal,
        _ => return false,
    };
    match refusal.code() {
        // 3. The store lost the context in a restart, before the first copy was sent.
        ContextNotFound => !situation.is_in_doubt && missed_both_stores(refusal, situation),
        // 4. The server has spent the page without running a handler.
        code if grant.page.is_some() => {
            code == Forbidden || refusal.details.unused.as_ref() == Some(grant.context.id())
        }
        // 5. The server found the context unspent, and then refused the request's own content.
        ProofInvalid
        | ScopeMismatch
        | ScopedFieldMissing
        | ModeViolation
        | UnsupportedContentType => is_only_copy,
        _ => false,
    }
}

/// Whether the store began after the context was received, and before its first copy was sent. No
/// copy can then have reached the old store, and the new one never knew the context.
fn missed_both_stores(refusal: &Refusal, situation: &Situation<'_>) -> bool {
    let Situation { grant, sent_at, now, .. } = *situation;
    let (Some(received_at), Some([least, most])) = (grant.received_at, refusal.details.store_age)
    else {
        return false;
    };
    least.saturating_sub(MARGIN_BEFORE_SEND) > now.at_most_since(sent_at)
        && most.saturating_add(MARGIN_AFTER_RECEIPT) < sent_at.at_least_since(received_at)
}
