//! Whether a call may have run its handler. Only this file can decide that it did not.
//!
//! A context may have run from the moment that a copy signed with it is handed to the transport,
//! until a proof clears it. A refusal alone is no proof: browsers and proxies resend a request whose
//! answer was lost, so the refusal may answer a second copy after the first has run.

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
    /// The context of each copy that no proof has cleared.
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

    /// Clears the context if the outcome proves that it has not run. Gives whether it did so.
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

/// The end of a failure's message.
impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let warning = if self.may_have_run { "; the call may have run" } else { "" };
        self.context_id.as_ref().map_or(Ok(()), |id| write!(f, " (context {id}{warning})"))
    }
}

/// Every proof that no copy signed with the context has run a handler.
fn proves_not_run(outcome: Outcome<'_>, situation: &Situation<'_>) -> bool {
    use ErrorCode::*;
    let Situation { grant, is_only_copy, .. } = *situation;
    let refusal = match outcome {
        // 1. The connection was refused for every copy, and the transport tried only once.
        Outcome::NotConnected => return is_only_copy && !situation.may_have_retried,
        // 2. The one copy that spent the context was refused.
        Outcome::KeptRefusal(_) => return true,
        Outcome::Refused(refusal) => refusal,
        _ => return false,
    };
    match refusal.code() {
        // 3. The store that does not know the context began before the first copy was sent.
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
