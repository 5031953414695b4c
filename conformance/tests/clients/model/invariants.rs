//! What must hold of every call, whatever the network did.

use serde_json::Value;

use super::ledger::Entry;
use super::network::Weather;
use super::{Call, Ending, Retries, Setup};

const MAX_CONTEXTS_OF_IDEMPOTENT_CALL: u32 = 5;

/// The first invariant that the call broke.
pub fn broken_by(
    setup: Setup,
    call: &Call,
    ending: &Ending,
    truth: &Entry,
) -> Option<&'static str> {
    let Entry { runs, contexts, .. } = truth;
    let contexts = contexts.iter().filter(|(path, _)| path == call.path).count() as u32;
    let max_contexts = MAX_CONTEXTS_OF_IDEMPOTENT_CALL * ending.tries;
    // reqwest-retry can hide the verdict of an error that it does not retry. A call that never got
    // a context then says "may have run", which is safe.
    let has_hidden_verdict = setup.retries == Retries::Layers && truth.contexts.is_empty();
    let is_in_doubt = ending.answer.is_none() && ending.may_have_run && !has_hidden_verdict;
    let invariants = [
        ("a write runs at most once", call.idempotent || *runs <= 1),
        ("an idempotent call has at most 5 contexts", !call.idempotent || contexts <= max_contexts),
        // The exception is a stated condition: such a refusal leaves its context unspent, so it is
        // a proof only while all instances take the same content.
        (
            "\"did not run\" means no run",
            ending.may_have_run || *runs == 0 || truth.ran_late_despite_refusal,
        ),
        (
            "an answer is this call's",
            ending.answer.as_ref().is_none_or(|answer| fits(answer, call, *runs)),
        ),
        // The caller would sign in and call again. The exception is a stated limit: a client cannot
        // tell a copy that was resent behind its back from its first.
        (
            "a 401 is hidden after a copy in doubt",
            ending.status != Some(401)
                || *runs == 0
                || call.idempotent
                || truth.had_401_to_unseen_copy,
        ),
        (
            "a kept answer is fetched while the server is healthy",
            !is_in_doubt || setup.weather == Weather::Stormy || call.path == "/api/not-kept",
        ),
    ];
    invariants.into_iter().find(|(_, holds)| !holds).map(|(name, _)| name)
}

/// An answer is a handler's body, or the address in its redirect.
fn fits(answer: &str, call: &Call, runs: u32) -> bool {
    match serde_json::from_str::<Value>(answer) {
        Ok(body) => body["call"] == call.number && runs > 0,
        Err(_) if call.path == "/api/moved" => answer == "/api/pay" && runs == 0,
        Err(_) => answer.ends_with(&format!("/{}", call.number)) && runs > 0,
    }
}
