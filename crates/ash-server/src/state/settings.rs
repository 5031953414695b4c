//! A server's settings, other than its routes' rules, and their defaults.

use std::collections::BTreeSet;
use std::time::Duration;

use ash_core::limits::MAX_BODY_BYTES;
use ash_core::{Mode, Verifier};

use crate::request::address::Proxies;
use crate::response::Statuses;

/// The default path of the context route, which issues contexts.
pub const CONTEXT_PATH: &str = "/ash/context";
/// The default number of context requests that one address may make in each window.
pub const DEFAULT_RATE_LIMIT_MAX: u64 = 10;
/// The default window of the rate limit.
pub const DEFAULT_RATE_LIMIT_WINDOW: Duration = Duration::from_secs(60);

pub(crate) const MAX_LIFETIME: Duration = Duration::from_secs(30 * 24 * 60 * 60);

#[derive(Debug)]
pub(crate) struct Settings {
    pub(crate) verifier: Verifier,
    pub(crate) context_path: &'static str,
    pub(crate) lifetime: Duration,
    /// If `None`, books use `lifetime`.
    pub(crate) book_lifetime: Option<Duration>,
    pub(crate) answer_lifetime: Duration,
    pub(crate) answer_budget: usize,
    pub(crate) max_calls_left_behind: usize,
    pub(crate) mode: Mode,
    /// The header names from `bind_headers`, in lower case.
    pub(crate) bound_headers: BTreeSet<String>,
    pub(crate) proxies: Proxies,
    pub(crate) rate_limit_max: u64,
    pub(crate) rate_limit_window: Duration,
    pub(crate) max_body_bytes: usize,
    pub(crate) body_budget: usize,
    pub(crate) body_timeout: Duration,
    pub(crate) store_timeout: Duration,
    pub(crate) statuses: Statuses,
    pub(crate) report_only: bool,
    #[cfg(feature = "v1")]
    pub(crate) v1: Option<ash_core::v1::HeaderNames>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            verifier: Verifier::new(),
            context_path: CONTEXT_PATH,
            lifetime: Duration::from_secs(300),
            book_lifetime: None,
            answer_lifetime: Duration::from_secs(120),
            answer_budget: 64 * 1024 * 1024,
            max_calls_left_behind: 1000,
            mode: Mode::default(),
            bound_headers: BTreeSet::new(),
            proxies: Proxies::default(),
            rate_limit_max: DEFAULT_RATE_LIMIT_MAX,
            rate_limit_window: DEFAULT_RATE_LIMIT_WINDOW,
            max_body_bytes: MAX_BODY_BYTES,
            body_budget: 256 * 1024 * 1024,
            body_timeout: Duration::from_secs(30),
            store_timeout: ash_store::DEFAULT_TIMEOUT,
            statuses: Statuses::Ash,
            report_only: false,
            #[cfg(feature = "v1")]
            v1: None,
        }
    }
}
