//! The rate limit of the context route.
//!
//! The store holds the counters. When a request fails because of the store, the caller has to
//! retry, and retries must not use up its limit. So each such failure earns a *refund*: one later
//! request that is not counted. Refunds are held in this instance's memory, because a failing store
//! could not record them.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use ash_core::BodyHash;
use ash_store::{StoreError, UnixMillis};
use quick_cache::sync::Cache;

use super::State;
use crate::lock;
use crate::request::{Incoming, address};
use crate::response::Refusal;
use crate::wait::WaitLimit;

/// How many callers can hold refunds at once. They take a few megabytes in all.
const MAX_CALLERS: usize = 16 * 1024;

/// The rate limit as it applies to one caller.
pub(crate) struct Allowance<'s> {
    state: &'s State,
    /// The key of the caller's counter in the store.
    key: String,
    /// What the key identifies, "caller" or "address", for the refusal's message.
    counted_by: &'static str,
}

impl<'s> Allowance<'s> {
    /// `None` if the server has no rate limit.
    pub(crate) fn of(state: &'s State, request: &impl Incoming) -> Result<Option<Self>, Refusal> {
        if state.settings.rate_limit_max == 0 {
            return Ok(None);
        }
        let (counted_by, key) = match request.rate_limit_key() {
            // Hash the key so that it fits any store. The prefix keeps it from colliding with an
            // address.
            Some(key) => ("caller", format!("key:{}", BodyHash::of(key)?)),
            None => ("address", address::bucket(state.settings.proxies.client(request)?)),
        };
        Ok(Some(Self { state, key, counted_by }))
    }

    /// Counts one context request, and refuses it if the caller is over the limit.
    pub(crate) async fn charge(&self, wait: &mut WaitLimit) -> Result<(), Refusal> {
        let Self { state, key, counted_by } = self;
        let (max, window) = (state.settings.rate_limit_max, state.settings.rate_limit_window);
        let now = UnixMillis::from(state.now());
        if state.refunds.take(key, now) {
            return Ok(());
        }
        let count = wait.run(state.store.count(key, window, now)).await;
        // The store may still apply an increment that timed out, so refund it.
        if matches!(count, Err(StoreError::TimedOut)) {
            self.refund();
        }
        let count = count?;
        if count.hits > max {
            let message = format!(
                "this {counted_by} has reached the server's rate limit of {max} contexts in {window:?}"
            );
            return Err(Refusal::rate_limited(message, count.resets_at.since(now)));
        }
        Ok(())
    }

    /// Gives the caller one context request that is not counted. The refund expires after one
    /// window.
    pub(crate) fn refund(&self) {
        let State { settings, refunds, .. } = self.state;
        let now = UnixMillis::from(self.state.now());
        refunds.add(&self.key, settings.rate_limit_max, now, now + settings.rate_limit_window);
    }
}

/// The refunds that callers have not used yet, by the key of their counter.
pub(crate) struct Refunds(Cache<String, Arc<Mutex<Balance>>>);

struct Balance {
    requests: u64,
    expires_at: UnixMillis,
}

impl Refunds {
    pub(super) fn new() -> Self {
        Self(Cache::new(MAX_CALLERS))
    }

    /// Adds a refund. A caller can hold at most `max`, so that a long outage does not switch its
    /// rate limit off afterwards.
    fn add(&self, key: &str, max: u64, now: UnixMillis, expires_at: UnixMillis) {
        let empty =
            || Ok::<_, Infallible>(Arc::new(Mutex::new(Balance { requests: 0, expires_at })));
        let Ok(balance) = self.0.get_or_insert_with(key, empty);
        let mut balance = lock(&balance);
        let held = if now < balance.expires_at { balance.requests } else { 0 };
        *balance = Balance { requests: held.saturating_add(1).min(max), expires_at };
    }

    /// Uses up one refund, if the caller has one.
    fn take(&self, key: &str, now: UnixMillis) -> bool {
        let Some(balance) = self.0.get(key) else { return false };
        let mut balance = lock(&balance);
        let has_one = balance.requests > 0 && now < balance.expires_at;
        balance.requests -= u64::from(has_one);
        has_one
    }
}
