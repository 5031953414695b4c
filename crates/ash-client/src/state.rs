//! A client's settings, and the state that its calls share.

use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use reqwest::Request;

use crate::books::BookCache;
use crate::call::UnsettledCalls;
use crate::clock::{ServerClocks, TimeSource};

#[derive(Clone, Debug)]
pub(crate) struct ClientState {
    pub(crate) context_url: Arc<str>,
    pub(crate) sends_nonce: bool,
    pub(crate) null_gaps: bool,
    #[cfg(feature = "v1")]
    pub(crate) v1: Option<ash_core::v1::HeaderNames>,
    pub(crate) settle_within: Duration,
    pub(crate) on_send: Option<SendHook>,
    pub(crate) time: TimeSource,
    pub(crate) clocks: Arc<ServerClocks>,
    /// Absent if books are turned off.
    pub(crate) books: Option<Arc<BookCache>>,
    /// Present if `Client::continue_unsettled` is on.
    pub(crate) unsettled: Option<Arc<UnsettledCalls>>,
}

impl ClientState {
    /// Whether the server is an upstream or ASHv1 one. Those do not add `x-ash-verified` to a
    /// handler's error responses.
    pub(crate) fn server_marks_nothing(&self) -> bool {
        #[cfg(feature = "v1")]
        if self.v1.is_some() {
            return true;
        }
        self.sends_nonce
    }
}

/// Locks a mutex, ignoring poisoning. No lock in this crate guards data that a panic could leave
/// half changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Default for ClientState {
    fn default() -> Self {
        Self {
            context_url: "/ash/context".into(),
            sends_nonce: false,
            null_gaps: false,
            #[cfg(feature = "v1")]
            v1: None,
            settle_within: Duration::from_secs(15),
            on_send: None,
            time: TimeSource::default(),
            clocks: Arc::default(),
            books: Some(Arc::default()),
            unsettled: None,
        }
    }
}

#[derive(Clone)]
pub(crate) struct SendHook(pub(crate) Arc<dyn Fn(&Request) + Send + Sync>);

impl fmt::Debug for SendHook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SendHook").finish_non_exhaustive()
    }
}
