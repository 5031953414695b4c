//! Runs one call: gets a context, signs the request, and sends it until the call ends.
//!
//! A "copy" is one transmission of the signed request. A "try" is one run of this module, and a
//! call has several if a layer above retries it or follows a redirect. An "outer layer" is whatever
//! answers in front of ASH on the server, such as a gateway or authentication middleware.
//!
//! After each copy, `outcome` classifies the result, and `ledger` checks whether it shows that the
//! context did not run. `decision` then chooses the next step. If the call fails, `doubt` chooses
//! which failure the caller sees.
//!
//! The JavaScript module has the same files in `web/src/call`. Change both together.

mod backoff;
mod decision;
mod doubt;
mod ending;
mod grant;
mod ledger;
mod outcome;
mod prepare;
mod signed;
mod unsettled;

use std::ops::ControlFlow;
use std::sync::Arc;

use reqwest::{Request, Response};

use self::backoff::Backoff;
use self::decision::{Situation, Step};
use self::doubt::{Doubt, raises_doubt};
pub(crate) use self::ending::{refusal_as_error, refusals_as_errors, refusals_as_responses};
use self::grant::{EarlierCall, Fetched, Grant};
pub(crate) use self::ledger::{Ledger, Verdict};
use self::outcome::Outcome;
use self::signed::SignedRequest;
#[cfg(feature = "middleware")]
pub(crate) use self::unsettled::CallIdentity;
use self::unsettled::UnsettledCall;
pub(crate) use self::unsettled::{Tries, UnsettledCalls};
use crate::books::PageUse;
use crate::context_request::ContextRequest;
use crate::may_have_run::{mark_error, mark_response};
use crate::state::ClientState;
use crate::transport::Transport;
use crate::{CallOptions, Delivery, Error, Refusal, body, request, spelling};

/// Fetches a context for this request, without sending the request.
pub(crate) async fn fetch_context(
    client: &ClientState,
    transport: &mut Transport<'_>,
    options: &CallOptions,
    mut request: Request,
) -> Result<Fetched, Error> {
    spelling::escape_query(&mut request)?;
    let asking = ContextRequest::new(client, options, &request)?;
    let fetched = grant::fetch(client, transport, &asking, &request, false).await;
    fetched.map_err(|error| mark_error(error, Ledger::default().verdict()))
}

pub(crate) struct Call<'a> {
    client: &'a ClientState,
    transport: Transport<'a>,
    options: &'a CallOptions,
    tries: &'a Arc<Tries>,
    /// Identifies this call, so that a retry can take over its context. `None` if no retry can.
    identity: Option<Arc<unsettled::CallIdentity>>,
    /// The context that a retry would take over if this call ended now.
    unsettled: Option<UnsettledCall>,
    replacements: u32,
    has_corrected_clock: bool,
}

impl<'a> Call<'a> {
    pub(crate) fn new(
        client: &'a ClientState,
        transport: Transport<'a>,
        options: &'a CallOptions,
        tries: &'a Arc<Tries>,
    ) -> Self {
        let (identity, unsettled, replacements, has_corrected_clock) = Default::default();
        Self {
            client,
            transport,
            options,
            tries,
            identity,
            unsettled,
            replacements,
            has_corrected_clock,
        }
    }

    pub(crate) async fn run(mut self, mut request: Request) -> Result<Response, Error> {
        let ending = self.try_contexts(&mut request).await;
        let verdict = self.tries.ledger.verdict();
        let mut response = match ending {
            Ok(response) => mark_response(response, verdict),
            Err(error) => return Err(mark_error(error, verdict)),
        };
        if let Some(delivery) = response.extensions_mut().get_mut::<Delivery>() {
            delivery.round_trips = self.transport.round_trips;
        }
        Ok(response)
    }

    async fn try_contexts(&mut self, request: &mut Request) -> Result<Response, Error> {
        prepare::prepare(request, self.client, self.options).await?;
        let mut backoff = Backoff::new(self.client, request);
        let mut grant = match (self.take_over(request)?, &self.options.context) {
            (earlier, Some(given)) => Grant::given(given, earlier.and_then(|it| it.earlier)),
            (Some(taken_over), None) => taken_over,
            (None, None) => self.obtain(request, PageUse::OwnOrBorrowed, &mut backoff).await?,
        };
        loop {
            let page_use = match self.send_copies(request, &grant, &mut backoff).await? {
                ControlFlow::Break(response) => return Ok(response),
                ControlFlow::Continue(page_use) => page_use,
            };
            self.replacements += 1;
            // Reset the retry deadline for the new context. An idempotent call keeps one deadline
            // for all of its contexts, and also keeps its record of a context that may have run.
            if !self.options.is_idempotent {
                (self.unsettled, backoff) = (None, Backoff::new(self.client, request));
            }
            grant = self.obtain(request, page_use, &mut backoff).await?;
        }
    }

    /// Takes over the context of an earlier, identical write that may have run, if there is one.
    fn take_over(&mut self, request: &mut Request) -> Result<Option<Grant>, Error> {
        if !self.tries.can_be_continued() || request::is_read(request) {
            return Ok(None);
        }
        let identity = unsettled::CallIdentity::new(request, self.options)?;
        let Some(earlier) = self.tries.take_over(&identity) else {
            self.identity = Some(Arc::new(identity));
            return Ok(None);
        };
        self.tries.ledger.record_copy(earlier.grant.context.id());
        self.identity = Some(Arc::clone(&earlier.identity));
        let earlier = self.unsettled.insert(earlier);
        earlier.identity.lend_body(request)?;
        Ok(Some(earlier.grant.clone()))
    }

    /// Takes a page or fetches a context. An idempotent call retries the context route after a
    /// transient failure.
    async fn obtain(
        &mut self,
        request: &Request,
        page_use: PageUse,
        backoff: &mut Backoff<'_>,
    ) -> Result<Grant, Error> {
        let asking = ContextRequest::new(self.client, self.options, request)?;
        let mut failure = Error::Unsettled;
        loop {
            let Self { client, transport, options, .. } = self;
            let obtaining = grant::obtain(client, transport, options, &asking, request, page_use);
            failure = match backoff.limit(obtaining).await {
                Some(Ok(grant)) => return Ok(grant),
                Some(Err(error)) => error,
                None => return Err(failure),
            };
            let retries =
                options.is_idempotent && decision::may_pass(Outcome::of_error(&failure), true);
            match retries.then(|| backoff.next_pause(failure.response())).flatten() {
                Some(pause) => tokio::time::sleep(pause).await,
                None => return Err(failure),
            }
        }
    }

    /// Sends copies with one context, until the call ends or needs another context.
    async fn send_copies(
        &mut self,
        request: &Request,
        grant: &Grant,
        backoff: &mut Backoff<'_>,
    ) -> Result<ControlFlow<Response, PageUse>, Error> {
        let (client, options, ledger) = (self.client, self.options, &self.tries.ledger);
        let server_time = || client.clocks.timestamp(request.url(), client.time.now());
        let sign = |at| SignedRequest::new(request, &grant.context, at, client, options);
        let mut signed = sign(grant.timestamp.unwrap_or_else(server_time))?;
        let turned_away_at = grant.earlier.and_then(|earlier| earlier.turned_away_at);
        let mut doubt = Doubt::new(grant.earlier.is_some() && turned_away_at.is_none());
        let mut has_asked_for_kept_answer = false;
        // Save the record of the previous context. It may have run even if this one turns out not
        // to.
        let replaced = self.unsettled.clone().filter(|_| self.replacements > 0);
        loop {
            // Record the copy before sending it, because the caller may drop the future at any
            // moment.
            ledger.record_copy(grant.context.id());
            self.leave_unsettled(grant, EarlierCall::default());
            let sent_at = turned_away_at.unwrap_or_else(|| client.time.now());
            let sending = signed.send(&mut self.transport, options.is_idempotent);
            let result = backoff.limit(sending).await.unwrap_or(Err(Error::Unsettled));

            let outcome = Outcome::of(&result);
            if let (Some(books), Some(page), Some(refusal)) =
                (&client.books, &grant.page, outcome.refusal())
            {
                books.page_refused(page, refusal.code());
            }
            // A redirect could be the handler's or an outer layer's, such as one to a login page.
            // To find out, resend once: the handler's comes back as a kept answer, and the other is
            // repeated.
            let needs_kept_answer = signed.keeps_answer && doubt.is_raised && outcome.is_redirect();
            let situation = Situation {
                grant,
                is_read: request::is_read(request),
                is_idempotent: options.is_idempotent,
                is_given: options.context.is_some(),
                keeps_answer: signed.keeps_answer,
                replacements: self.replacements,
                has_corrected_clock: self.has_corrected_clock,
                is_in_doubt: doubt.is_raised,
                is_only_copy: ledger.has_only_one_copy(grant.context.id()),
                may_have_retried: self.transport.may_have_retried,
                needs_kept_answer: needs_kept_answer && !has_asked_for_kept_answer,
                sent_at,
                now: client.time.now(),
            };
            has_asked_for_kept_answer |= needs_kept_answer;
            let is_cleared = ledger.clear_if_proven(outcome, &situation);
            if is_cleared {
                self.unsettled.clone_from(&replaced);
            }

            let pause = match decision::next_step(outcome, &situation, is_cleared) {
                Step::CorrectClock => {
                    if let Some(date) = outcome.refusal().and_then(|refusal| refusal.details.date) {
                        client.clocks.correct(request.url(), signed.timestamp, date, situation.now);
                    }
                    (self.has_corrected_clock, signed) = (true, sign(server_time())?);
                    doubt.note(result);
                    continue;
                }
                Step::Replace(page_use) if !backoff.is_over() => {
                    return Ok(ControlFlow::Continue(page_use));
                }
                Step::Resend => backoff.next_pause(result.as_ref().ok()),
                Step::Replace(_) | Step::End => None,
            };
            match (pause, is_cleared) {
                (None, true) => return result.map(ControlFlow::Break),
                (None, false) => {
                    return self.end(result, doubt, &situation).map(ControlFlow::Break);
                }
                (Some(pause), _) => {
                    if !is_cleared {
                        doubt.note(result);
                    }
                    tokio::time::sleep(pause).await;
                }
            }
        }
    }

    /// Ends a call whose context may have run. Unless the caller gets the handler's response, a
    /// later call can take that context over.
    fn end(
        &mut self,
        last: Result<Response, Error>,
        doubt: Doubt,
        situation: &Situation<'_>,
    ) -> Result<Response, Error> {
        let (grant, outcome) = (situation.grant, Outcome::of(&last));
        let is_in_doubt = doubt.is_raised || raises_doubt(outcome);
        // After a final refusal, do not restart the minute for which the call is remembered.
        // Otherwise every identical call would inherit the dead context, and none would ever run.
        let has_last_word = outcome.refusal().is_some_and(Refusal::is_last_word);
        let ended_at = grant.earlier.and_then(|earlier| earlier.ended_at).filter(|_| has_last_word);
        let turned_away_at = (!is_in_doubt).then_some(situation.sent_at);
        self.leave_unsettled(grant, EarlierCall { turned_away_at, ended_at });

        let ending = doubt.ending(last, situation);
        let shown = Outcome::of(&ending);
        let is_from_handler = matches!(shown, Outcome::Handled)
            || shown.is_redirect()
            || (shown.is_turned_away() && !is_in_doubt && self.client.server_marks_nothing());
        if !is_from_handler {
            return ending;
        }
        let is_handled = matches!(shown, Outcome::Handled);
        let response = ending?;
        if let Some(write) =
            self.identity.as_ref().filter(|_| is_handled && response.status().as_u16() < 400)
        {
            self.tries.write_succeeded(write);
        }
        // The call is settled, unless the response's body is lost on its way to the caller.
        self.leave_unsettled(grant, EarlierCall::default());
        Ok(match self.unsettled.take() {
            Some(call) => body::watch(response, self.tries.remember_later(call)),
            None => response,
        })
    }

    fn leave_unsettled(&mut self, grant: &Grant, earlier: EarlierCall) {
        let call = |identity| UnsettledCall { identity, grant: grant.left_by(earlier) };
        self.unsettled = self.identity.clone().map(call);
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        if let Some(call) = self.unsettled.take() {
            self.tries.remember(call);
        }
    }
}
