//! Seals (encrypts) an answer, stores it, and fetches it for a resent request.

use std::time::Duration;

use ash_core::ContextId;
use ash_core::answer::{Answer, SealedAnswer};
use ash_store::{KeptAnswer, StoreError, UnixMillis};
use tokio::time::{Instant, sleep};

use super::call::{Call, Sealer};
use super::head::{ResponseHead, tells_who_answered};
use super::report::{self, Dropped};
use crate::adapter::Adapter;
use crate::adapter::server::Server;
use crate::response::{Refusal, Reply, Settlement};
use crate::state::State;
use crate::wait::WaitLimit;

/// How long to retry storing an answer. It is long enough for a store to fail over, and shorter
/// than the 15 seconds for which clients resend.
const RETRY_FOR: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// Keeps the response of a call that has spent its context. If `body` is `None`, the answer has no
/// body.
pub(super) async fn keep<A: Adapter>(
    server: &Server<A>,
    call: &Call,
    head: ResponseHead,
    body: Option<Vec<u8>>,
) {
    let (Some(sealer), Some(begun)) = (call.sealer(), call.begun()) else { return };
    let state = server.state();
    let (head, body) = match &sealer.substitute {
        Some(refusal) => standard_response(state, refusal),
        None => (head, body),
    };
    if head.is_encoded() {
        state.keeping.warned.encoded_body.log_once(
            "an answer was kept without its body, which had a Content-Encoding",
            "put compression outside ASH and its answers layer",
        );
    }
    let kept = async {
        let now = UnixMillis::from(state.now());
        let wanted_until = begun.record_goes_at.min(now + state.settings.answer_lifetime);
        if now >= wanted_until {
            return Err(Dropped::TooLate);
        }
        if call.is_cut_off() {
            return Err(Dropped::CutOff);
        }
        let sealed = seal(sealer, head, body).map_err(Dropped::NotSealed)?;
        let keep_until = (state.keeping.budget)
            .reserve(begun.caller, sealed.text_len(), now, wanted_until)
            .ok_or(Dropped::OverBudget)?;
        if keep_until < wanted_until {
            report::answer_shortened();
        }
        #[cfg(feature = "metrics")]
        super::gauge::watch_budget(server);
        let answer = KeptAnswer::new(sealer.id.clone(), sealed, now, keep_until);
        store_with_retries(state, answer).await.map_err(Dropped::StoreFailed)
    };
    match kept.await {
        Ok(()) => report::answer_kept(),
        Err(why) => report::answer_dropped(state, &sealer.id, &why),
    }
}

/// Looks up the answer for a spent context. Returns `Pending` if none is stored yet.
pub(crate) async fn fetch(state: &State, id: &ContextId, wait: &mut WaitLimit) -> Settlement {
    match wait.run(state.store.get_answer(id, state.now().into())).await {
        Ok(Some(answer)) => {
            report::answer_replayed();
            Settlement::Answer(answer)
        }
        // "Pending" is also right if the store fails, because it makes the client resend.
        Ok(None) | Err(_) => Settlement::Pending,
    }
}

fn standard_response(state: &State, refusal: &Refusal) -> (ResponseHead, Option<Vec<u8>>) {
    let reply = Reply::refused(refusal, state.settings.statuses);
    let headers = reply.headers.iter().map(|(name, value)| (*name, value.as_bytes()));
    (ResponseHead::new(reply.status, headers), Some(reply.body.into_bytes()))
}

fn seal(
    sealer: &Sealer,
    head: ResponseHead,
    body: Option<Vec<u8>>,
) -> Result<SealedAnswer, ash_core::Error> {
    let mut answer = Answer::new(head.status, sealer.proof);
    (answer.headers, answer.body) = (head.headers, body);
    sealer.key.seal(&answer).or_else(|_| {
        // The headers alone exceed the size limit. Keep only ASH's own headers, and no body. The
        // status still tells the client how its call ended.
        answer.headers.retain(|(name, _)| tells_who_answered(name));
        answer.body = None;
        sealer.key.seal(&answer)
    })
}

async fn store_with_retries(state: &State, answer: KeptAnswer) -> Result<(), StoreError> {
    let (give_up_at, mut pause) = (Instant::now() + RETRY_FOR, FIRST_PAUSE);
    loop {
        match state.store_wait().run(state.store.keep_answer(answer.clone())).await {
            Err(_) if Instant::now() + pause < give_up_at => Box::pin(sleep(pause)).await,
            last_try => return last_try,
        }
        pause = LONGEST_PAUSE.min(pause * 2);
    }
}
