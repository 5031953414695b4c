//! [`Server`], with its methods for issuing contexts and for responding to refusals.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::ThreadId;
use std::time::Duration;

use ash_store::Store;
use bytes::Bytes;
use futures_util::Stream;

use super::Adapter;
use super::hooks::{Hooked, Hooks};
use crate::body::{Buffered, Leftover};
use crate::draft::Draft;
use crate::issue::{self, IssuedContext};
use crate::request::Incoming;
use crate::response::report::LoggedRequest;
use crate::response::{Refusal, Reply, report};
use crate::routes::{RouteRules, Routes};
use crate::state::settings::Settings;
use crate::state::{State, share, thread_that_made};

/// An ASH server: a store and the settings for using it. Clones share both.
///
/// An adapter keeps one inside the handle that it gives to applications.
pub struct Server<A: Adapter>(pub(super) Arc<Shared<A>>);

/// The data that all clones of a server share. It is aligned to a cache line to avoid false sharing
/// with the `Arc`'s reference count, which every core writes.
#[repr(align(64))]
pub(super) struct Shared<A: Adapter> {
    pub(super) state: State,
    pub(super) hooks: Hooks<A>,
    pub(super) has_context_route: AtomicBool,
    /// The thread that made the store, if that is a memory store.
    store_thread: Option<ThreadId>,
    #[cfg(feature = "test-util")]
    pub(super) probes: super::testing::Probes,
}

impl<A: Adapter> Server<A> {
    /// A server with the default settings.
    pub fn new(store: impl Store) -> Self {
        let store_thread = thread_that_made(&store);
        let state = State::new(share(store), Settings::default(), Routes::default(), None);
        Self::from_parts(state, Hooks::default(), store_thread)
    }

    pub(crate) fn from_parts(
        state: State,
        hooks: Hooks<A>,
        store_thread: Option<ThreadId>,
    ) -> Self {
        Self(Arc::new(Shared {
            state,
            hooks,
            has_context_route: AtomicBool::new(false),
            store_thread,
            #[cfg(feature = "test-util")]
            probes: Default::default(),
        }))
    }

    /// Issues a context from the application's own handler.
    ///
    /// Policies apply as on the context route. The rate limit and the
    /// [`on_issue`](crate::Builder::on_issue) hook do not.
    pub async fn issue(&self, draft: Draft) -> Result<IssuedContext, Refusal> {
        let (state, binding) = (&self.0.state, draft.binding.clone());
        let issued = issue::issue_context(state, draft, &mut state.store_wait()).await;
        let asked =
            LoggedRequest { method: binding.method(), path: binding.path(), context_id: None };
        issued.inspect_err(|refusal| state.report_refusal(refusal, asked, true))
    }

    /// Returns the rules that apply to a request with this method and path. Give the full path as
    /// the application receives it, including the prefix of any `nest` or `scope`. A query is
    /// ignored.
    pub fn rules_for(&self, method: &str, path: &str) -> RouteRules {
        let State { routes, settings, .. } = &self.0.state;
        let path = path.split_once('?').map_or(path, |(path, _)| path);
        let bound_headers = settings.bound_headers.iter().cloned().collect();
        RouteRules::new(routes.for_path(method, path), settings.report_only, bound_headers)
    }

    /// Waits until the calls on routes that [keep answers](crate::Builder::keep_answers) have ended
    /// and their answers are stored.
    ///
    /// The server accepts new calls until those that were in flight have ended. After that, or once
    /// this future is dropped, new calls on those routes get 429.
    pub async fn shutdown(&self) {
        self.0.state.keeping.in_flight.shut_down().await;
    }

    /// How many calls [`shutdown`](Self::shutdown) would have to wait for.
    pub fn calls_in_flight(&self) -> usize {
        self.0.state.keeping.in_flight.count()
    }

    /// Whether [`shutdown`](Self::shutdown) has been called. Adapters then close the connection
    /// after each response that the server made itself, so that the client's next request can reach
    /// another instance.
    #[doc(hidden)]
    pub fn is_shutting_down(&self) -> bool {
        self.0.state.keeping.in_flight.is_shutting_down()
    }

    /// Warns once if the store is a memory store that the current thread created. It is for
    /// frameworks that build the application once in each worker. `cure` tells the user how to fix
    /// it.
    #[doc(hidden)]
    pub fn warn_if_store_is_this_workers(&self, cure: &str) {
        if self.0.store_thread == Some(std::thread::current().id()) {
            self.0.state.warned.store_of_one_worker.call_once(|| {
                report::doubtful_option(&format!(
                    "this worker has a memory store of its own, so it does not know the contexts \
                     that the others issue and spend; {cure}"
                ));
            });
        }
    }

    /// For adapters: returns the path at which to serve the context route. From then on,
    /// [`screen`](Self::screen) lets `POST` requests to that path pass unverified.
    pub fn mount_context_route(&self) -> &'static str {
        self.0.has_context_route.store(true, Relaxed);
        self.0.state.settings.context_path
    }

    /// For adapters: handles a request to the context route, and returns its response.
    pub async fn answer_context_request<E>(
        &self,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> A::Response {
        match issue::answer_context_request(&self.0.state, &self.hooked(request), body).await {
            Ok(reply) => A::respond(reply),
            Err(refusal) => {
                self.0.state.report_refusal(&refusal, self.hooked(request).logged(), true);
                self.refuse(request, refusal)
            }
        }
    }

    /// For adapters: returns the unread rest of a request's body, to drain while the server's own
    /// response is sent. Returns `None` if the body has ended.
    pub async fn leftover<S: Stream<Item = Result<Bytes, E>> + Unpin, E>(
        &self,
        request: &A::Request,
        body: Buffered<S>,
    ) -> Option<Leftover<S>> {
        Leftover::of(body, &self.hooked(request), self.body_timeout()).await
    }

    /// How long a body may take to arrive.
    pub fn body_timeout(&self) -> Duration {
        self.0.state.settings.body_timeout
    }

    /// Turns a refusal into a response. It uses the [`on_refusal`](crate::Builder::on_refusal) hook
    /// if one is set.
    pub fn refusal_response(&self, refusal: Refusal) -> A::Response {
        self.respond_to(refusal, None)
    }

    /// Turns a refusal into a response, and tries the `on_refused_request` hook first.
    pub(super) fn refuse(&self, request: &A::Request, refusal: Refusal) -> A::Response {
        let hook = self.0.hooks.on_refused_request.as_ref();
        let custom = hook.and_then(|hook| hook(request, &refusal));
        self.respond_to(refusal, custom)
    }

    fn respond_to(&self, refusal: Refusal, custom: Option<A::Response>) -> A::Response {
        let statuses = self.0.state.settings.statuses;
        let custom = custom.or_else(|| self.0.hooks.on_refusal.as_ref()?(&refusal));
        let mut response = match custom {
            Some(mut response) => {
                for (name, value) in Reply::refusal_headers(&refusal) {
                    A::add_header(&mut response, name, &value);
                }
                // Apply `standard_statuses` only if the hook used the refusal's ASH status. Any
                // other status is the hook's own choice.
                let code = refusal.code();
                A::replace_status(&mut response, code.status(), statuses.of(code));
                response
            }
            None => A::respond(Reply::refused(&refusal, statuses)),
        };
        A::attach(refusal, &mut response);
        response
    }

    pub(crate) fn state(&self) -> &State {
        &self.0.state
    }

    /// Returns a weak reference, as a function. It yields the server until the application has
    /// dropped it.
    #[cfg(feature = "metrics")]
    pub(crate) fn downgrade(&self) -> impl Fn() -> Option<Self> + Send + use<A> {
        let shared = Arc::downgrade(&self.0);
        move || shared.upgrade().map(Self)
    }

    pub(super) fn hooked<'a>(&'a self, request: &'a A::Request) -> Hooked<'a, A> {
        Hooked { request, hooks: &self.0.hooks }
    }
}

impl<A: Adapter> Clone for Server<A> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<A: Adapter> fmt::Debug for Server<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let State { store, settings, routes, .. } = &self.0.state;
        f.debug_struct("Server")
            .field("store", store)
            .field("settings", settings)
            .field("routes", routes)
            .finish_non_exhaustive()
    }
}
