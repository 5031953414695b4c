//! Every option, for every adapter.

use std::fmt;
use std::num::NonZero;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, SystemTime};

use ash_core::limits::MAX_BODY_BYTES;
use ash_core::{Binding, Mode};
use ash_scope_policy::{Pattern, Registry};
use ash_store::Store;
use tokio::sync::Semaphore;

use super::{ConfigError, Hooks, MAX_LIFETIME, Settings, env};
use crate::adapter::Adapter;
use crate::address::Proxies;
use crate::server::Shared;
use crate::{Draft, Refusal, Server};

/// Sets up a server. Start from an adapter's `Ash::builder`.
///
/// A bad value is reported by [`build`](Self::build).
#[must_use]
pub struct Builder<A: Adapter> {
    store: Box<dyn Store>,
    settings: Settings,
    hooks: Hooks<A>,
    error: Option<ConfigError>,
}

impl<A: Adapter> Builder<A> {
    /// The default settings on this store.
    pub fn new(store: impl Store) -> Self {
        let hooks = Hooks { user: None, skip: None, on_issue: None, on_refusal: None, clock: None };
        Self { store: Box::new(store), settings: Settings::default(), hooks, error: None }
    }

    /// Sets how long a context can be used, up to 30 days. The default is 300 seconds.
    pub fn lifetime(mut self, lifetime: Duration) -> Self {
        self.settings.lifetime = lifetime;
        self.check_period("lifetime", lifetime)
    }

    /// Sets the mode of new contexts. The default is [`Mode::Balanced`].
    pub fn mode(mut self, mode: Mode) -> Self {
        self.settings.mode = mode;
        self
    }

    /// Sets how old a timestamp may be. The default is 300 seconds.
    pub fn max_age(mut self, max_age: Duration) -> Self {
        self.settings.verifier = self.settings.verifier.max_age(max_age);
        self
    }

    /// Sets how far in the future a timestamp may be. The default is 30 seconds.
    pub fn clock_skew(mut self, clock_skew: Duration) -> Self {
        self.settings.verifier = self.settings.verifier.clock_skew(clock_skew);
        self
    }

    /// Sets the routes' scopes and the routes that they must follow.
    pub fn policies(mut self, policies: Registry) -> Self {
        self.settings.routes.policies = policies;
        self
    }

    /// Limits the middleware to routes that match a [`Pattern`], such as `* /api/*`. It can be
    /// called many times. Without it, every request that reaches the middleware is verified.
    pub fn protect(self, pattern: &str) -> Self {
        self.add_pattern(pattern, |settings| &mut settings.routes.protected)
    }

    /// Lets requests past the middleware unverified. Rely only on what a client cannot forge.
    pub fn skip(mut self, rule: impl Fn(&A::Request) -> bool + Send + Sync + 'static) -> Self {
        self.hooks.skip = Some(Box::new(rule));
        self
    }

    /// Logs what the middleware would refuse, and lets it through. For roll-out only.
    ///
    /// Such a request is never taken for verified: extractors still refuse it.
    pub fn dangerously_report_only(mut self) -> Self {
        self.settings.report_only = true;
        self
    }

    /// Tells who sent a request, usually from what authentication middleware left with it.
    /// The user is recorded at issue, and only that user can continue a chain.
    pub fn user(
        mut self,
        user: impl Fn(&A::Request) -> Option<String> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.user = Some(Box::new(user));
        self
    }

    /// On routes that match a [`Pattern`], accepts a context only from the [user](Self::user) that
    /// it was issued to. It can be called many times.
    pub fn bind_user(self, pattern: &str) -> Self {
        self.add_pattern(pattern, |settings| &mut settings.routes.user_bound)
    }

    /// On routes that match a [`Pattern`], accepts a context only from the address that it was
    /// issued to. It can be called many times.
    pub fn bind_address(self, pattern: &str) -> Self {
        self.add_pattern(pattern, |settings| &mut settings.routes.address_bound)
    }

    /// Takes the client's address from the last `X-Forwarded-For` entry, whoever the peer is.
    /// Use it only if nothing but the proxy can reach the server.
    pub fn trust_direct_proxy(mut self) -> Self {
        self.settings.proxies = Proxies { enabled: true, trusted: Vec::new() };
        self
    }

    /// Believes `X-Forwarded-For` from these addresses and CIDR ranges. The client is the
    /// right-most entry that is not among them.
    pub fn trusted_proxies(mut self, proxies: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let parsed: Option<Vec<_>> =
            proxies.into_iter().map(|entry| Proxies::parse_entry(entry.as_ref())).collect();
        let is_valid = parsed.is_some();
        let trusted = parsed.unwrap_or_default();
        self.settings.proxies = Proxies { enabled: !trusted.is_empty(), trusted };
        self.check(is_valid, "trusted_proxies", "IP addresses or CIDR ranges")
    }

    /// Sets how many contexts one address (for IPv6, one /64) can ask for in each window.
    /// The default is 10 in 60 seconds; 0 turns the limit off.
    pub fn rate_limit(mut self, max: u64, window: Duration) -> Self {
        (self.settings.rate_limit_max, self.settings.rate_limit_window) = (max, window);
        self.check_period("the window of rate_limit", window)
    }

    /// Turns the rate limit off, for a server that is limited elsewhere.
    pub fn no_rate_limit(mut self) -> Self {
        self.settings.rate_limit_max = 0;
        self
    }

    /// Names what a proxy strips from the path before the application sees it, such as `/v1`.
    /// Patterns may be written with or without it.
    pub fn public_prefix(mut self, prefix: &str) -> Self {
        let binding = Binding::new("GET", prefix, "");
        let path = binding.as_ref().map_or("", |binding| binding.path().trim_end_matches('/'));
        self.settings.routes.public_prefix = path.to_owned();
        self.check(binding.is_ok() || prefix.is_empty(), "public_prefix", "a path, such as /v1")
    }

    /// Lowers the limit on a body and its canonical form from 10 MiB.
    pub fn max_body_bytes(mut self, bytes: usize) -> Self {
        self.settings.max_body_bytes = bytes;
        self.settings.verifier = self.settings.verifier.max_body_bytes(bytes);
        self.check(bytes <= MAX_BODY_BYTES, "max_body_bytes", "at most 10 MiB")
    }

    /// Sets how long a body may take to arrive. The default is 30 seconds.
    pub fn body_timeout(mut self, timeout: Duration) -> Self {
        self.settings.body_timeout = timeout;
        self.check_period("body_timeout", timeout)
    }

    /// Sets how long a request may wait for the store, in all. The default is 2 seconds.
    /// Redis and SQL stores have a limit of their own for each operation, also 2 seconds.
    pub fn store_timeout(mut self, timeout: Duration) -> Self {
        self.settings.store_timeout = timeout;
        self.check_period("store_timeout", timeout)
    }

    /// Accepts bodies that are neither JSON nor forms, and hashes them byte for byte.
    pub fn allow_raw_bodies(mut self) -> Self {
        self.settings.raw_bodies = true;
        self
    }

    /// Lets the application shape or refuse each context that the context route issues.
    pub fn on_issue(
        mut self,
        hook: impl Fn(&A::Request, Draft) -> Result<Draft, Refusal> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.on_issue = Some(Box::new(hook));
        self
    }

    /// Makes the response for a refusal. `None` keeps the standard one.
    pub fn on_refusal(
        mut self,
        respond: impl Fn(&Refusal) -> Option<A::Response> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.on_refusal = Some(Box::new(respond));
        self
    }

    /// Replaces the system's clock, for tests.
    pub fn clock(mut self, clock: impl Fn() -> SystemTime + Send + Sync + 'static) -> Self {
        self.hooks.clock = Some(Box::new(clock));
        self
    }

    /// Accepts ASHv1 proofs for the contexts that [`Draft::v1`] marks, and for no others.
    #[cfg(feature = "v1")]
    pub fn allow_weak_v1(mut self, names: ash_core::v1::HeaderNames) -> Self {
        self.settings.v1 = Some(names);
        self
    }

    /// Applies those of these variables that are set, over the options given so far:
    /// `ASH_TRUST_PROXY`, `ASH_TRUSTED_PROXIES`, `ASH_RATE_LIMIT_WINDOW`, `ASH_RATE_LIMIT_MAX`
    /// and `ASH_TIMESTAMP_TOLERANCE`.
    pub fn read_env(mut self) -> Self {
        let applied = env::apply(&mut self.settings, |name| std::env::var_os(name));
        self.note(applied)
    }

    /// The adapter's handle, or the first mistake in the options.
    pub fn build(self) -> Result<A, ConfigError> {
        let knows_users = self.hooks.user.is_some() || self.settings.routes.user_bound.is_empty();
        let mut checked = self.check(knows_users, "bind_user", "used together with `user`");
        checked.error.take().map_or_else(|| Ok(A::from_server(checked.finish())), Err)
    }

    pub(crate) fn finish(self) -> Server<A> {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        Server(Arc::new(Shared {
            store: self.store,
            settings: self.settings,
            hooks: self.hooks,
            cores: Arc::new(Semaphore::new(cores)),
            has_context_route: AtomicBool::new(false),
        }))
    }

    fn add_pattern(mut self, pattern: &str, list: fn(&mut Settings) -> &mut Vec<Pattern>) -> Self {
        let added = pattern.parse().map(|pattern| list(&mut self.settings).push(pattern));
        self.note(added.map_err(ConfigError::Pattern))
    }

    fn check_period(self, name: &'static str, period: Duration) -> Self {
        let is_valid = (Duration::from_millis(1)..=MAX_LIFETIME).contains(&period);
        self.check(is_valid, name, "between 1 millisecond and 30 days")
    }

    fn check(self, is_valid: bool, name: &'static str, expected: &'static str) -> Self {
        self.note(if is_valid { Ok(()) } else { Err(ConfigError::Invalid { name, expected }) })
    }

    fn note(mut self, result: Result<(), ConfigError>) -> Self {
        self.error = self.error.or(result.err());
        self
    }
}

impl<A: Adapter> fmt::Debug for Builder<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("settings", &self.settings).finish_non_exhaustive()
    }
}
