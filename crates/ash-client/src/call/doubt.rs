//! Which failure the caller is shown once a copy has lost its answer.
//!
//! A later copy's failure must not hide the doubt. A library that saw its 401, say, would refresh
//! a token and call again.

use ash_core::ErrorCode;
use reqwest::{Response, StatusCode};

use super::decision::Situation;
use super::outcome::Outcome;
use crate::{Error, Refusal};

pub(super) struct Doubt {
    pub(super) is_raised: bool,
    /// What the call ends with if the doubt lasts. A doubt that was taken over starts without one.
    failure: Option<Result<Response, Error>>,
}

/// Whether the outcome, unless it clears its context, leaves the caller without an answer.
pub(super) fn raises_doubt(outcome: Outcome<'_>) -> bool {
    !(matches!(outcome, Outcome::Handled) || outcome.is_redirect() || outcome.is_turned_away())
}

impl Doubt {
    pub(super) fn new(is_raised: bool) -> Self {
        Self { is_raised, failure: None }
    }

    /// Takes in the result of a copy that is not cleared, and after which the call goes on.
    pub(super) fn note(&mut self, result: Result<Response, Error>) {
        let outcome = Outcome::of(&result);
        if raises_doubt(outcome) && self.yields_to(outcome) {
            (self.is_raised, self.failure) = (true, Some(result));
        }
    }

    /// What the call ends with, given the result of its last copy, which is not cleared.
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
            // Nothing is withheld from a call that may be repeated.
            _ if situation.is_read || situation.is_idempotent => true,
            Outcome::Unmarked(StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) => false,
            // A server that keeps no answers may not mark its handler's response either.
            Outcome::Unmarked(_) if !situation.keeps_answer => true,
            _ => raises_doubt(outcome) && self.yields_to(outcome),
        };
        if shows_last { last } else { self.failure.unwrap_or(Err(Error::Unsettled)) }
    }

    /// The first failure stays, unless a later refusal says more. A 452 tells that the context is
    /// spent, and any refusal tells more than that of a timestamp which has been corrected.
    fn yields_to(&self, later: Outcome<'_>) -> bool {
        let Some(first) = &self.failure else { return true };
        let [first, later] = [Outcome::of(first), later].map(|it| it.refusal().map(Refusal::code));
        later == Some(ErrorCode::ContextAlreadyUsed)
            || (first == Some(ErrorCode::TimestampInvalid) && later.is_some())
    }
}
