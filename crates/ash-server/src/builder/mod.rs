//! [`Builder`], which has the options of all adapters.

mod answers;
mod env;
mod gateway;
mod hooks;
mod routes;

use std::fmt;
use std::sync::Arc;
use std::thread::ThreadId;
use std::time::Duration;

use ash_core::Mode;
use ash_core::limits::MAX_BODY_BYTES;
use ash_store::Store;

use crate::adapter::Adapter;
use crate::adapter::hooks::Hooks;
use crate::adapter::server::Server;
use crate::config_error::ConfigError;
use crate::response::report;
use crate::routes::{RouteOptions, Routes};
use crate::state::settings::{MAX_LIFETIME, Settings};
use crate::state::{Clock, State, share, thread_that_made};

/// Sets up a server. Start from an adapter's `Ash::builder`.
///
/// The options themselves never fail. [`build`](Self::build) reports the first invalid value.
#[must_use]
pub struct Builder<A: Adapter> {
    store: Arc<dyn Store>,
    store_thread: Option<ThreadId>,
    settings: Settings,
    routes: RouteOptions,
    hooks: Hooks<A>,
    clock: Option<Clock>,
    first_error: Option<ConfigError>,
}

impl<A: Adapter> Builder<A> {
    /// Starts from the default settings, with this store.
    pub fn new(store: impl Store) -> Self {
        Self {
            store_thread: thread_that_made(&store),
            store: share(store),
            settings: Settings::default(),
            routes: RouteOptions::default(),
            hooks: Hooks::default(),
            clock: None,
            first_error: None,
        }
    }

    /// Sets how long a context can be used, up to 30 days. The default is 300 seconds.
    pub fn lifetime(mut self, lifetime: Duration) -> Self {
        self.settings.lifetime = lifetime;
        self.check_period("lifetime", lifetime)
    }

    /// Sets how long a [book](Self::books) can be used, up to 30 days. The default is the
    /// [lifetime](Self::lifetime) of contexts.
    pub fn book_lifetime(mut self, lifetime: Duration) -> Self {
        self.settings.book_lifetime = Some(lifetime);
        self.check_period("book_lifetime", lifetime)
    }

    /// Sets the [`Mode`] of new contexts and books, which decides how strictly ambiguous requests
    /// are refused. The default is [`Mode::Balanced`].
    pub fn mode(mut self, mode: Mode) -> Self {
        self.settings.mode = mode;
        self
    }

    /// Sets how old a request's timestamp may be. The default is 300 seconds.
    pub fn max_age(mut self, max_age: Duration) -> Self {
        self.settings.verifier = self.settings.verifier.max_age(max_age);
        self
    }

    /// Sets how far in the future a request's timestamp may be. The default is 30 seconds.
    pub fn clock_skew(mut self, clock_skew: Duration) -> Self {
        self.settings.verifier = self.settings.verifier.clock_skew(clock_skew);
        self
    }

    /// Sets how many requests one address may make to the context route in each window. Further
    /// requests get 429. For IPv6, a whole /64 counts as one address.
    ///
    /// The default is 10 in 60 seconds, and a `max` of 0 turns the limit off. A request for a book
    /// counts once, however many of its pages are used.
    pub fn rate_limit(mut self, max: u64, window: Duration) -> Self {
        (self.settings.rate_limit_max, self.settings.rate_limit_window) = (max, window);
        self.check_period("the window of rate_limit", window)
    }

    /// Turns the rate limit off. Use it if something else, such as a gateway, limits requests to
    /// the context route.
    pub fn no_rate_limit(mut self) -> Self {
        self.settings.rate_limit_max = 0;
        self
    }

    /// Sets the size limit for a request's body, and for the canonical form in which it is hashed.
    /// The default is 10 MiB, which is also the maximum.
    pub fn max_body_bytes(mut self, bytes: usize) -> Self {
        self.settings.max_body_bytes = bytes;
        self.settings.verifier = self.settings.verifier.max_body_bytes(bytes);
        self.check(bytes <= MAX_BODY_BYTES, "max_body_bytes", "at most 10 MiB")
    }

    /// Sets the total memory for request bodies that are waiting to be verified. The default is
    /// 256 MiB, and the minimum is twice [`max_body_bytes`](Self::max_body_bytes).
    ///
    /// Only bodies over 64 KiB count. If the budget is full, such a body waits for up to
    /// [`body_timeout`](Self::body_timeout), and then gets 429. The requests of one context or book
    /// cannot take the whole budget.
    pub fn body_budget(mut self, bytes: usize) -> Self {
        self.settings.body_budget = bytes;
        self
    }

    /// Sets how long a body may take to arrive. The default is 30 seconds.
    pub fn body_timeout(mut self, timeout: Duration) -> Self {
        self.settings.body_timeout = timeout;
        self.check_period("body_timeout", timeout)
    }

    /// Sets the total time that one request may wait for the store. The default is 2 seconds. Redis
    /// and SQL stores also have their own timeout for each operation, which is 2 seconds by default
    /// too.
    pub fn store_timeout(mut self, timeout: Duration) -> Self {
        self.settings.store_timeout = timeout;
        self.check_period("store_timeout", timeout)
    }

    /// Logs the requests that the middleware would refuse, and lets them through. Use it only while
    /// you roll ASH out.
    ///
    /// Such a request does not count as verified, so the extractors still refuse it.
    ///
    /// On a route that [keeps answers](Self::keep_answers), the server still refuses a spent
    /// context, and still sends its own 429 and 500. But it could let another resent request
    /// through, so it does not tell clients that they may resend. An enforcing instance would tell
    /// them. So turn `keep_answers` on only when no instance is in report-only mode.
    pub fn dangerously_report_only(mut self) -> Self {
        self.settings.report_only = true;
        self
    }

    /// Accepts ASHv1 proofs for the contexts that [`Draft::v1`](crate::Draft::v1) marks, and for no others.
    #[cfg(feature = "v1")]
    pub fn allow_weak_v1(mut self, names: ash_core::v1::HeaderNames) -> Self {
        self.settings.v1 = Some(names);
        self
    }

    /// Reads settings from the environment. A variable that is set overrides the options given so
    /// far. The variables are `ASH_TRUST_PROXY`, `ASH_TRUSTED_PROXIES`, `ASH_RATE_LIMIT_WINDOW`
    /// (seconds), `ASH_RATE_LIMIT_MAX` and `ASH_TIMESTAMP_TOLERANCE` (the
    /// [`clock_skew`](Self::clock_skew), in seconds).
    pub fn read_env(mut self) -> Self {
        let applied = env::apply(&mut self.settings, std::env::vars_os());
        self.note(applied)
    }

    /// Builds the server and returns the adapter's `Ash`. Fails with the first mistake in the
    /// options.
    ///
    /// It logs the route rules, and warns about any rule that has no effect. Install your `tracing`
    /// subscriber first to see these.
    pub fn build(self) -> Result<A, ConfigError> {
        let Self { store, store_thread, settings, routes, hooks, clock, first_error } =
            self.check_combination();
        if let Some(error) = first_error {
            return Err(error);
        }
        settings.proxies.check_header_is_used();
        let state = State::new(store, settings, Routes::resolve(routes)?, clock);
        report::rules(
            &state.routes.table(&state.settings.bound_headers),
            state.settings.report_only,
        );
        Ok(A::from_server(Server::from_parts(state, hooks, store_thread)))
    }

    /// Checks the options that depend on each other or on the store.
    fn check_combination(self) -> Self {
        let knows_users = self.hooks.user.is_some() || self.routes.bind_user.is_empty();
        // With room for fewer than two bodies, one context could take the whole budget.
        let holds_two_bodies = self.settings.body_budget / 2 >= self.settings.max_body_bytes;
        let keeps_books = self.routes.books.is_empty() || self.store.keeps_books();
        let keeps_answers = self.routes.keep_answers.is_empty() || self.store.keeps_answers();
        self.check(knows_users, "bind_user", "used together with `user`")
            .check(holds_two_bodies, "body_budget", "at least twice `max_body_bytes`")
            .note(keeps_books.then_some(()).ok_or(ConfigError::StoreWithoutBooks))
            .note(keeps_answers.then_some(()).ok_or(ConfigError::StoreWithoutAnswers))
    }

    fn check_period(self, name: &'static str, period: Duration) -> Self {
        let is_valid = (Duration::from_millis(1)..=MAX_LIFETIME).contains(&period);
        self.check(is_valid, name, "between 1 millisecond and 30 days")
    }

    fn check(self, is_valid: bool, name: &'static str, expected: &'static str) -> Self {
        self.note(if is_valid { Ok(()) } else { Err(ConfigError::Invalid { name, expected }) })
    }

    fn note(mut self, result: Result<(), ConfigError>) -> Self {
        self.first_error = self.first_error.or(result.err());
        self
    }
}

impl<A: Adapter> fmt::Debug for Builder<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("settings", &self.settings)
            .field("routes", &self.routes)
            .finish_non_exhaustive()
    }
}
