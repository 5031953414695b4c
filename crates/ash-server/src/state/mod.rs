//! The state that all requests to a server share.

pub(crate) mod book_cache;
pub(crate) mod details;
pub(crate) mod rate_limit;
pub(crate) mod settings;

use std::any::Any;
use std::num::NonZero;
use std::sync::{Arc, Once};
use std::thread::ThreadId;
use std::time::SystemTime;

use ash_store::{MemoryStore, Store};
use tokio::sync::Semaphore;

use crate::answers::Keeping;
use crate::body::{BodyBudget, BodyReader};
use crate::request::Incoming;
use crate::response::report::{self, LoggedRequest};
use crate::response::{LogLimit, Refusal};
use crate::routes::Routes;
use crate::wait::WaitLimit;
use book_cache::BookCache;
use rate_limit::Refunds;
use settings::Settings;

pub(crate) type Clock = Box<dyn Fn() -> SystemTime + Send + Sync>;

/// Puts a store in an `Arc`, unless it is an `Arc<dyn Store>` already, as from
/// `ash_store::connect`. A second `Arc` would box each operation's future twice.
pub(crate) fn share(store: impl Store) -> Arc<dyn Store> {
    let shared = (&store as &dyn Any).downcast_ref::<Arc<dyn Store>>().cloned();
    shared.unwrap_or_else(|| Arc::new(store))
}

/// The thread that made a store, if that is a memory store.
pub(crate) fn thread_that_made(store: &impl Store) -> Option<ThreadId> {
    let store: &dyn Any = store;
    let shared = || store.downcast_ref::<Arc<MemoryStore>>().map(Arc::as_ref);
    store.downcast_ref::<MemoryStore>().or_else(shared).map(MemoryStore::made_by)
}

/// Warnings about the application's set-up. Each is logged only once.
pub(crate) struct Warned {
    pub(crate) answer_without_middleware: Once,
    pub(crate) store_of_one_worker: Once,
}

pub(crate) struct State {
    pub(crate) store: Arc<dyn Store>,
    pub(crate) settings: Settings,
    pub(crate) routes: Routes,
    pub(crate) books: BookCache,
    pub(crate) keeping: Keeping,
    pub(crate) warned: Warned,
    /// One permit for each core, for canonicalizing large bodies.
    pub(crate) cores: Arc<Semaphore>,
    body_budget: BodyBudget,
    refunds: Refunds,
    log_limit: LogLimit,
    clock: Option<Clock>,
}

impl State {
    pub(crate) fn new(
        store: Arc<dyn Store>,
        settings: Settings,
        routes: Routes,
        clock: Option<Clock>,
    ) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        Self {
            books: BookCache::new(),
            keeping: Keeping::new(&settings),
            warned: Warned {
                answer_without_middleware: Once::new(),
                store_of_one_worker: Once::new(),
            },
            cores: Arc::new(Semaphore::new(cores)),
            body_budget: BodyBudget::new(settings.body_budget, settings.max_body_bytes),
            refunds: Refunds::new(),
            log_limit: LogLimit::default(),
            store,
            settings,
            routes,
            clock,
        }
    }

    pub(crate) fn now(&self) -> SystemTime {
        self.clock.as_ref().map_or_else(SystemTime::now, |clock| clock())
    }

    /// Counts a refusal, and logs it unless the log has had too many like it.
    pub(crate) fn report_refusal(
        &self,
        refusal: &Refusal,
        request: LoggedRequest<'_>,
        enforced: bool,
    ) {
        report::refused_within(&self.log_limit, self.now(), refusal, request, enforced);
    }

    /// Whether to tell clients which routes keep answers, which allows them to resend. Report-only
    /// mode does not, because it could run the handler again for a resent request.
    pub(crate) fn announces_answers(&self) -> bool {
        !self.settings.report_only
    }

    /// The timeout for all of one request's store operations together.
    pub(crate) fn store_wait(&self) -> WaitLimit {
        WaitLimit::new(self.settings.store_timeout)
    }

    /// The limits for reading a request's body. `owner` is the id of its context or book.
    pub(crate) fn body_reader<'a>(
        &'a self,
        request: &impl Incoming,
        owner: &'a str,
        max_bytes: usize,
    ) -> BodyReader<'a> {
        BodyReader {
            declared_length: request.declared_length(),
            max_bytes,
            time_limit: self.settings.body_timeout,
            budget: &self.body_budget,
            owner,
            shared_connection: request.shared_connection(),
        }
    }
}
