//! A server's settings and their defaults.

mod builder;
mod env;

use std::time::{Duration, SystemTime};

use ash_core::limits::MAX_BODY_BYTES;
use ash_core::{Mode, Verifier};
use ash_scope_policy::PolicyError;

use crate::adapter::Adapter;
use crate::address::Proxies;
use crate::routes::Routes;
use crate::{Draft, Refusal};
pub use builder::Builder;

pub(crate) const MAX_LIFETIME: Duration = Duration::from_secs(30 * 24 * 60 * 60);

/// A mistake in the settings, found at start-up.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// An option or environment variable has a value that it cannot take.
    #[error("{name} must be {expected}")]
    #[non_exhaustive]
    Invalid {
        /// The builder's method, or the variable.
        name: &'static str,
        /// What it takes.
        expected: &'static str,
    },
    /// A route pattern is malformed.
    #[error(transparent)]
    Pattern(#[from] PolicyError),
}

#[derive(Debug)]
pub(crate) struct Settings {
    pub(crate) verifier: Verifier,
    pub(crate) lifetime: Duration,
    pub(crate) mode: Mode,
    pub(crate) routes: Routes,
    pub(crate) proxies: Proxies,
    pub(crate) rate_limit_max: u64,
    pub(crate) rate_limit_window: Duration,
    pub(crate) max_body_bytes: usize,
    pub(crate) body_timeout: Duration,
    pub(crate) store_timeout: Duration,
    pub(crate) raw_bodies: bool,
    pub(crate) report_only: bool,
    #[cfg(feature = "v1")]
    pub(crate) v1: Option<ash_core::v1::HeaderNames>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            verifier: Verifier::new(),
            lifetime: Duration::from_secs(300),
            mode: Mode::default(),
            routes: Routes::default(),
            proxies: Proxies::default(),
            rate_limit_max: 10,
            rate_limit_window: Duration::from_secs(60),
            max_body_bytes: MAX_BODY_BYTES,
            body_timeout: Duration::from_secs(30),
            store_timeout: ash_store::DEFAULT_TIMEOUT,
            raw_bodies: false,
            report_only: false,
            #[cfg(feature = "v1")]
            v1: None,
        }
    }
}

type Hook<In, Out> = Option<Box<dyn Fn(&In) -> Out + Send + Sync>>;
type IssueHook<R> = Option<Box<dyn Fn(&R, Draft) -> Result<Draft, Refusal> + Send + Sync>>;

/// The application's own code.
pub(crate) struct Hooks<A: Adapter> {
    pub(crate) user: Hook<A::Request, Option<String>>,
    pub(crate) skip: Hook<A::Request, bool>,
    pub(crate) on_issue: IssueHook<A::Request>,
    pub(crate) on_refusal: Hook<Refusal, Option<A::Response>>,
    pub(crate) clock: Option<Box<dyn Fn() -> SystemTime + Send + Sync>>,
}
