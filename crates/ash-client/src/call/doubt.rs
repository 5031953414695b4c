//! Chooses which failure the caller sees when a call is in doubt: a copy may have run, and its
//! response is unknown.
//!
//! A later copy's failure must not hide that. For example, a library that saw a later 401 would
//! refresh its token and call again, which could run the handler twice.

use ash_core::ErrorCode;
use reqwest::{Response, StatusCode};

use super::decision::Situation;
use super::outcome::Outcome;
use crate::{Error, Refusal};

pub(super) struct Doubt {
    pub(super) is_raised: bool,
    /// The failure to report if the call stays in doubt. There is none at first if the doubt came
    /// from an earlier call.
    failure: Option<Result<Response, Error>>,
}

/// Whether this outcome puts the call in doubt, unless the ledger shows that it did not run.
pub(super) fn raises_doubt(outcome: Outcome<'_>) -> bool {
    !(matches!(outcome, Outcome::Handled) || outcome.is_redirect() || outcome.is_turned_away())
}

impl Doubt {
    pub(super) fn new(is_raised: bool) -> Self {
        Self { is_raised, failure: None }
    }

    /// Records the result of a copy that may have run, before the call sends another.
    pub(super) fn note(&mut self, result: Result<Response, Error>) {
        let outcome = Outcome::of(&result);
        if raises_doubt(outcome) && self.yields_to(outcome) {
            (self.is_raised, self.failure) = (true, Some(result));
        }
    }

    /// Chooses between the last copy's result and the saved failure, for a call that may have run.
    pub(super) fn ending(
        self,
        last: Result<Response, Error>,
        situation: &Situation<'_>,
    ) -> Result<Response, Error> {
        let outcome = Outcome::of(&last);
        let shows_last = match outcome {
            _ if !self.is_raised => true,
            Outcome::Handled => true,
            Outcome::TimedOut => self.failure.is_none(),
            // A read or an idempotent call is safe to retry, so it can see the last failure.
            _ if situation.is_read || situation.is_idempotent => true,
            Outcome::Unmarked(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => false,
            // A server that keeps no answers may also omit `x-ash-verified`, so this may be the
            // handler's response.
            Outcome::Unmarked(_) if !situation.keeps_answer => true,
            _ => raises_doubt(outcome) && self.yields_to(outcome),
        };
        if shows_last { last } else { self.failure.unwrap_or(Err(Error::Unsettled)) }
    }

    /// Whether a later failure replaces the saved one. Normally it does not. A 452 does, since it
    /// shows that the context is spent. Any refusal also replaces that of a timestamp, which has
    /// since been corrected.
    fn yields_to(&self, later: Outcome<'_>) -> bool {
        let Some(first) = &self.failure else { return true };
        let [first, later] = [Outcome::of(first), later].map(|it| it.refusal().map(Refusal::code));
        later == Some(ErrorCode::ContextAlreadyUsed)
            || (first == Some(ErrorCode::TimestampInvalid) && later.is_some())
    }
}
