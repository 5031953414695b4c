//! The options that take the application's own code.

use std::time::SystemTime;

use super::Builder;
use crate::adapter::Adapter;
use crate::draft::Draft;
use crate::response::Refusal;

/// # Hooks
impl<A: Adapter> Builder<A> {
    /// Lets requests past the middleware unverified. Rely only on what a client cannot forge.
    ///
    /// It has no effect on a signed request to a route that [keeps answers](Self::keep_answers).
    pub fn skip(mut self, rule: impl Fn(&A::Request) -> bool + Send + Sync + 'static) -> Self {
        self.hooks.skip = Some(Box::new(rule));
        self
    }

    /// Tells who sent a request, usually from what authentication middleware left with it.
    /// The user is recorded at issue, and only that user can continue a chain or use a book.
    pub fn user(
        mut self,
        user: impl Fn(&A::Request) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.user = Some(Box::new(user));
        self
    }

    /// Chooses what the [rate limit](Self::rate_limit) counts by, such as an account, where many
    /// users share an address. With `None`, the address counts. Rely only on what a client cannot
    /// forge, or it can give itself any number of keys. The store gets only the key's hash.
    ///
    /// The key also tells callers apart for [`answer_budget`](Self::answer_budget) and
    /// [`max_calls_left_behind`](Self::max_calls_left_behind).
    pub fn rate_limit_key(
        mut self,
        key: impl Fn(&A::Request) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.rate_limit_key = Some(Box::new(key));
        self
    }

    /// Lets the application shape or refuse each context that the context route issues.
    ///
    /// It also runs once for each page of a [book](Self::books), when a request has spent it.
    /// There it can refuse or attach metadata. A route for which it changes anything
    /// else belongs in [`no_books`](Self::no_books).
    pub fn on_issue(
        mut self,
        hook: impl Fn(&A::Request, Draft) -> Result<Draft, Refusal> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.on_issue = Some(Box::new(hook));
        self
    }

    /// Makes the response for a refusal. `None` keeps the standard one.
    ///
    /// Take this hook unless the response depends on the request, since it covers every refusal.
    /// Otherwise take [`on_refused_request`](Self::on_refused_request).
    ///
    /// The server adds `x-ash-error`, `Cache-Control` and `Retry-After` where the response lacks
    /// them. Keep the refusal's JSON as the body: clients read it to settle their calls.
    pub fn on_refusal(
        mut self,
        respond: impl Fn(&Refusal) -> Option<A::Response> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.on_refusal = Some(Box::new(respond));
        self
    }

    /// Like [`on_refusal`](Self::on_refusal), for a response that depends on the request, such as
    /// on its `Accept` header. If yours does not, take `on_refusal`.
    ///
    /// This hook is asked first. It is not asked by `Ash::refusal_response`, which has no request.
    pub fn on_refused_request(
        mut self,
        respond: impl Fn(&A::Request, &Refusal) -> Option<A::Response> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.on_refused_request = Some(Box::new(respond));
        self
    }

    /// Replaces the system's clock, for tests.
    pub fn clock(mut self, clock: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.clock = Some(Box::new(clock));
        self
    }
}
