//! Operations that wait for a reply, and how they are put into batches.

use std::collections::VecDeque;

use deadpool_redis::redis::{RedisError, Value};
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::StoreError;
use crate::redis::script::Operation;
use crate::redis::survey::PrimaryIds;
use crate::shedding::Queued;

/// Redis does nothing else while a script runs, so a batch stays well under a millisecond.
const MAX_BATCH_OPERATIONS: usize = 64;
const MAX_BATCH_BYTES: usize = 256 * 1024;

/// An operation, with the channel for its reply.
pub(super) struct Request {
    operation: Operation,
    caller: oneshot::Sender<Result<Value, StoreError>>,
    pub(super) made_at: Instant,
    first_send: FirstSend,
}

/// The result of an operation's first attempt. An operation is sent at most twice.
enum FirstSend {
    NotYet,
    Refused,
    /// The connection broke, so it may have run on these primaries.
    Unanswered(Option<PrimaryIds>),
}

impl Request {
    pub(super) fn new(
        operation: Operation,
        caller: oneshot::Sender<Result<Value, StoreError>>,
    ) -> Self {
        Self { operation, caller, made_at: Instant::now(), first_send: FirstSend::NotYet }
    }

    pub(super) fn reply(self, reply: Result<Value, StoreError>) {
        let _ = self.caller.send(reply);
    }

    pub(super) fn kind(&self) -> usize {
        self.operation.action.kind()
    }

    /// Returns the request for a retry on a new connection. If it was already retried, it fails
    /// with `error` instead.
    pub(super) fn for_second_try(
        mut self,
        error: RedisError,
        sent_to: &Option<PrimaryIds>,
    ) -> Option<Self> {
        if !matches!(self.first_send, FirstSend::NotYet) {
            self.reply(Err(StoreError::backend(error)));
            return None;
        }
        // Only an error that Redis itself sent has a code.
        self.first_send = match error.code() {
            Some(_) => FirstSend::Refused,
            None => FirstSend::Unanswered(sent_to.clone()),
        };
        Some(self)
    }

    /// Whether this is the retry of an insert that may have run on a different primary. Sending it
    /// could leave one record spendable on both.
    pub(super) fn could_insert_twice(&self, primaries: &Option<PrimaryIds>) -> bool {
        let FirstSend::Unanswered(earlier) = &self.first_send else { return false };
        self.operation.action.is_for_one_primary() && (earlier.is_none() || earlier != primaries)
    }
}

impl Queued for Request {
    fn queued_at(&self) -> Instant {
        self.made_at
    }

    fn is_wanted(&self) -> bool {
        !self.caller.is_closed()
    }

    /// Only a request that was never sent fails with `Overloaded`, which promises that nothing ran.
    fn shed(self) {
        let error = match self.first_send {
            FirstSend::NotYet => StoreError::Overloaded,
            FirstSend::Refused | FirstSend::Unanswered(_) => StoreError::TimedOut,
        };
        self.reply(Err(error));
    }
}

impl AsRef<Operation> for Request {
    fn as_ref(&self) -> &Operation {
        &self.operation
    }
}

/// Makes as few batches as it can. Where keys may lie on several servers, a batch has one key.
pub(super) fn into_batches(
    requests: &mut VecDeque<Request>,
    is_one_server: bool,
) -> impl Iterator<Item = Vec<Request>> {
    if !is_one_server {
        requests.make_contiguous().sort_by(|a, b| a.operation.key.cmp(&b.operation.key));
    }
    std::iter::from_fn(move || {
        let first_key = &requests.front()?.operation.key;
        let mut bytes = 0;
        let fitting = requests.iter().take(MAX_BATCH_OPERATIONS).take_while(|request| {
            bytes += request.operation.bytes();
            bytes <= MAX_BATCH_BYTES && (is_one_server || request.operation.key == *first_key)
        });
        let length = fitting.count().max(1);
        Some(requests.drain(..length).collect())
    })
}
