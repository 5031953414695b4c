//! The client's cache of books. It also makes concurrent calls wait for one request for a book,
//! instead of each fetching its own.

use std::cmp::Reverse;
use std::fmt;
use std::sync::Mutex;
use std::time::Duration;

use ash_core::book::PageId;
use ash_core::{Binding, ErrorCode};
use reqwest::{Request, Url};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::book::{Book, Page};
use super::caller::Caller;
use crate::clock::{Moment, TimeSource};
use crate::limited_map::{CAPACITY, LimitedMap};
use crate::state::lock;

/// After a server answers without a book, the client does not ask it for one for this long.
const PAUSE: Duration = Duration::from_secs(60);

/// How long a call waits for a book that another call is fetching. It then asks for one itself, so
/// that one stalled connection cannot hold up all calls.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct BookCache(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    entries: Vec<Entry>,
    /// When each context URL last answered without a book.
    declined_at: LimitedMap<Url, Option<Moment>>,
    /// A counter of lookups, used as a logical clock for `last_used` and `last_asked`.
    lookups: u64,
}

struct Entry {
    caller: Caller,
    book: Option<Book>,
    /// A channel that is open while some call is fetching this caller's book. Nothing is sent on
    /// it: closing it wakes the calls that wait.
    asking: Option<watch::Receiver<()>>,
    last_asked: u64,
    last_used: u64,
}

/// The request for which a call wants a page.
pub(crate) struct Lookup<'a> {
    pub(crate) caller: Caller,
    pub(crate) request: &'a Request,
    pub(crate) binding: &'a Binding,
    pub(crate) page_use: PageUse,
}

/// Which books a call may take a page from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum PageUse {
    /// The caller's own book. If the cache has no entry for that caller, the call borrows from the
    /// most similar caller's book.
    OwnOrBorrowed,
    Own,
    None,
}

/// What a call should sign with.
pub(crate) enum Offer<'a> {
    Page(Box<Page>, PageSource),
    /// The call fetches an ordinary context.
    Context,
    /// The call fetches a context, and asks for a book in the same request.
    ContextAndBook(Box<BookRequest<'a>>),
}

enum Found<'a> {
    Offer(Offer<'a>),
    /// Another call is fetching a book that this call may be able to use.
    Wait(watch::Receiver<()>),
}

/// Where a page came from, so that a refusal can evict its book.
#[derive(Clone)]
pub(crate) struct PageSource {
    pub(crate) id: PageId,
    is_borrowed: bool,
}

/// Whether a book's other pages would be refused with this code as well.
pub(crate) fn ends_book(code: ErrorCode) -> bool {
    use ErrorCode::*;
    matches!(code, ContextNotFound | ContextExpired | BindingMismatch | TimestampInvalid | Internal)
}

impl BookCache {
    /// Tells a call what to sign with. If another call is already fetching a suitable book, this
    /// waits for it, for at most [`PATIENCE`].
    pub(crate) async fn offer(&self, lookup: Lookup<'_>, time: &TimeSource) -> Offer<'_> {
        let patience = lookup.request.timeout().map_or(PATIENCE, |timeout| PATIENCE.min(*timeout));
        let deadline = Instant::now() + patience;
        loop {
            let mut asking = match self.find(&lookup, time.now()) {
                Found::Offer(offer) => return offer,
                Found::Wait(_) if lookup.page_use == PageUse::None => return Offer::Context,
                Found::Wait(asking) => asking,
            };
            // If the fetching call fails or is cancelled, the first waiter to wake fetches the
            // book.
            if timeout_at(deadline, asking.changed()).await.is_err() {
                return self.ask(&mut lock(&self.0), &lookup.caller);
            }
        }
    }

    /// Evicts the page's book if this refusal means that its other pages would fail too. A newer
    /// book of the same caller stays.
    pub(crate) fn page_refused(&self, page: &PageSource, code: ErrorCode) {
        // A borrowed page was refused because the user differs. The book still works for its owner.
        let was_lent_in_vain = page.is_borrowed && code == ErrorCode::BindingMismatch;
        if ends_book(code) && !was_lent_in_vain {
            for entry in &mut lock(&self.0).entries {
                entry.book.take_if(|book| book.id() == page.id.book());
            }
        }
    }

    fn find(&self, lookup: &Lookup<'_>, now: Moment) -> Found<'_> {
        let Lookup { caller, request, binding, page_use } = lookup;
        let mut contents = lock(&self.0);
        contents.lookups += 1;
        let number = contents.lookups;

        let mut asking = None;
        if let Some((distance, entry)) = contents.nearest(lookup, now) {
            entry.last_used = number;
            if let Some(book) = entry.book.as_mut().filter(|book| book.suits(request, now)) {
                if *page_use == PageUse::None || !book.covers(binding) {
                    return Found::Offer(Offer::Context);
                }
                let page = book.take_page(binding, now);
                let source = PageSource { id: page.id.clone(), is_borrowed: distance > 0 };
                return Found::Offer(Offer::Page(Box::new(page), source));
            }
            asking = entry.asking().cloned();
        }
        let declined_at = *contents.declined_at.entry(&caller.context_url);
        if declined_at.is_some_and(|then| now.at_most_since(then) < PAUSE) {
            return Found::Offer(Offer::Context);
        }
        asking.map_or_else(|| Found::Offer(self.ask(&mut contents, caller)), Found::Wait)
    }

    fn ask(&self, contents: &mut Contents, caller: &Caller) -> Offer<'_> {
        let (sender, receiver) = watch::channel(());
        contents.update(caller, |entry| {
            (entry.asking, entry.last_asked) = (Some(receiver), entry.last_used);
        });
        let request = BookRequest { cache: self, caller: caller.clone(), _waiters: sender };
        Offer::ContextAndBook(Box::new(request))
    }
}

impl Contents {
    /// Finds the caller's own entry or, if there is none, the most similar caller that has or is
    /// fetching a book. Also returns their [distance](Caller::distance).
    fn nearest(&mut self, lookup: &Lookup<'_>, now: Moment) -> Option<(usize, &mut Entry)> {
        let can_lend = |entry: &Entry| {
            let has_book = entry.book.as_ref().is_some_and(|book| book.suits(lookup.request, now));
            lookup.page_use == PageUse::OwnOrBorrowed && (has_book || entry.asking().is_some())
        };
        (self.entries.iter_mut())
            .filter_map(|entry| Some((entry.caller.distance(&lookup.caller)?, entry)))
            .filter(|(distance, entry)| *distance == 0 || can_lend(entry))
            .min_by_key(|(distance, entry)| (*distance, Reverse(entry.last_asked)))
    }

    /// Changes the caller's entry, creating it if needed. If the cache is full, a new entry evicts
    /// the least recently used one.
    fn update(&mut self, caller: &Caller, change: impl FnOnce(&mut Entry)) {
        let own = self.entries.iter().position(|entry| entry.caller.distance(caller) == Some(0));
        let mut entry = own.map_or_else(|| Entry::new(caller), |at| self.entries.swap_remove(at));
        entry.last_used = self.lookups;
        change(&mut entry);
        if self.entries.len() >= CAPACITY {
            self.entries.sort_by_key(|entry| Reverse(entry.last_used));
            self.entries.pop();
        }
        self.entries.push(entry);
    }
}

impl Entry {
    fn new(caller: &Caller) -> Self {
        Self { caller: caller.clone(), book: None, asking: None, last_asked: 0, last_used: 0 }
    }

    fn asking(&self) -> Option<&watch::Receiver<()>> {
        self.asking.as_ref().filter(|asking| asking.has_changed().is_ok())
    }
}

/// Held by the call that is fetching a book. Dropping it wakes the calls that wait for that book.
pub(crate) struct BookRequest<'a> {
    cache: &'a BookCache,
    caller: Caller,
    _waiters: watch::Sender<()>,
}

impl BookRequest<'_> {
    pub(crate) fn answered(self, book: Option<Book>, now: Moment) {
        let mut contents = lock(&self.cache.0);
        match book {
            Some(book) => contents.update(&self.caller, |entry| entry.book = Some(book)),
            None => *contents.declined_at.entry(&self.caller.context_url) = Some(now),
        }
    }
}

/// Shows neither keys nor credentials.
impl fmt::Debug for BookCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BookCache").finish_non_exhaustive()
    }
}
