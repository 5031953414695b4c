//! The options that take the application's callbacks.

use std::time::SystemTime;

use super::Builder;
use crate::adapter::Adapter;
use crate::draft::Draft;
use crate::response::Refusal;

/// # Hooks
impl<A: Adapter> Builder<A> {
    /// Lets a request pass the middleware unverified if `rule` returns true. Base the rule only on
    /// what a client cannot forge.
    ///
    /// It has no effect on a signed request to a route that [keeps answers](Self::keep_answers).
    pub fn skip(mut self, rule: impl Fn(&A::Request) -> bool + Send + Sync + 'static) -> Self {
        self.hooks.skip = Some(Box::new(rule));
        self
    }

    /// Sets how to find the user who sent a request, usually in an extension that your
    /// authentication middleware has added.
    ///
    /// The server records the user with each context and book. Only that user can use the book,
    /// continue a chain or fetch a kept answer. To restrict a single context in the same way, add
    /// [`bind_user`](Self::bind_user).
    pub fn user(
        mut self,
        user: impl Fn(&A::Request) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.user = Some(Box::new(user));
        self
    }

    /// Sets the key by which the [rate limit](Self::rate_limit) counts, such as an account id. Use
    /// it where many users share an address. If the hook returns `None`, the client's address is
    /// the key.
    ///
    /// A client must not be able to forge the key, or it could evade the limit with new keys. Only
    /// the key's hash is stored.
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

    /// Sets a hook that can change or refuse each context before the context route issues it.
    ///
    /// Clients derive the pages of a [book](Self::books) themselves. So for a page, the hook runs
    /// later: once, after a signed request has spent the page. It can then only refuse the request
    /// or attach metadata. If it changes anything else for a route, list that route in
    /// [`no_books`](Self::no_books).
    pub fn on_issue(
        mut self,
        hook: impl Fn(&A::Request, Draft) -> Result<Draft, Refusal> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.on_issue = Some(Box::new(hook));
        self
    }

    /// Sets a hook that builds your own response to a refusal. If it returns `None`, the server
    /// sends the standard response.
    ///
    /// Prefer this hook, because `Ash::refusal_response` uses it too. Use
    /// [`on_refused_request`](Self::on_refused_request) only if the response depends on the
    /// request.
    ///
    /// The server adds `x-ash-error`, `Cache-Control` and `Retry-After` if your response lacks
    /// them. Keep the refusal's JSON as the body, because clients read it to learn whether their
    /// call ran.
    pub fn on_refusal(
        mut self,
        respond: impl Fn(&Refusal) -> Option<A::Response> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.on_refusal = Some(Box::new(respond));
        self
    }

    /// Like [`on_refusal`](Self::on_refusal), for a response that depends on the request, such as
    /// on its `Accept` header. If yours does not, use `on_refusal`.
    ///
    /// If both hooks are set, this one runs first, and `on_refusal` runs if it returns `None`.
    /// `Ash::refusal_response` has no request, so it never calls this hook.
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
