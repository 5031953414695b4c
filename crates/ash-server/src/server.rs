//! The shared state behind an adapter's handle.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::SystemTime;

use ash_store::Store;
use tokio::sync::Semaphore;

use crate::adapter::Adapter;
use crate::budget::Budget;
use crate::config::{Hooks, Settings};
use crate::{Builder, Refusal};

/// A store and the rules for using it. Clones share both.
///
/// An adapter keeps one inside the handle that it gives to applications.
pub struct Server<A: Adapter>(pub(crate) Arc<Shared<A>>);

/// Aligned, so that the reference count, which every core writes, has its cache line to itself.
#[repr(align(64))]
pub(crate) struct Shared<A: Adapter> {
    pub(crate) store: Box<dyn Store>,
    pub(crate) settings: Settings,
    pub(crate) hooks: Hooks<A>,
    /// One permit for each core, for canonicalizing large bodies.
    pub(crate) cores: Arc<Semaphore>,
    pub(crate) has_context_route: AtomicBool,
}

impl<A: Adapter> Server<A> {
    /// A server with the default settings.
    pub fn new(store: impl Store) -> Self {
        Builder::new(store).finish()
    }

    /// The response for a refusal: the application's [own](Builder::on_refusal), or the standard one.
    pub fn refusal_response(&self, refusal: Refusal) -> A::Response {
        let custom = self.0.hooks.on_refusal.as_ref().and_then(|hook| hook(&refusal));
        let mut response = custom.unwrap_or_else(|| A::respond(refusal.reply()));
        A::attach(refusal, &mut response);
        response
    }

    pub(crate) fn now(&self) -> SystemTime {
        self.0.hooks.clock.as_ref().map_or_else(SystemTime::now, |clock| clock())
    }

    pub(crate) fn user(&self, request: &A::Request) -> Option<String> {
        self.0.hooks.user.as_ref().and_then(|hook| hook(request))
    }

    pub(crate) fn budget(&self) -> Budget {
        Budget::new(self.0.settings.store_timeout)
    }
}

impl<A: Adapter> Clone for Server<A> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<A: Adapter> fmt::Debug for Server<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Server")
            .field("store", &self.0.store)
            .field("settings", &self.0.settings)
            .finish_non_exhaustive()
    }
}
