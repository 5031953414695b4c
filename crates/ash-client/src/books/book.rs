//! One book: the routes that it covers, its clock, and its next page.

use std::time::{Duration, SystemTime};

use ash_core::book::{BookId, BookKey, PageId};
use ash_core::{Binding, Mode, Timestamp};
use ash_scope_policy::Pattern;
use reqwest::Request;
use reqwest::header::{HeaderName, HeaderValue};
use serde::Deserialize;

use crate::IssuedContext;
use crate::clock::Moment;
use crate::request::bytes;

/// The slowest upload speed that the client allows for, 64 kbit/s. A page is used only if the body
/// would arrive at this speed before the book expires.
const SLOW_BYTES_PER_MS: u64 = 8;

pub(crate) struct Book {
    id: BookId,
    key: BookKey,
    mode: Option<Mode>,
    covers: Vec<Pattern>,
    except: Vec<Pattern>,
    /// The routes whose answers the server keeps.
    answers: Vec<Pattern>,
    /// The headers that the book is bound to, with their values in the request that fetched it.
    vary: Vec<(HeaderName, Vec<HeaderValue>)>,
    pages: u32,
    next_page: u32,
    lifetime: Duration,
    /// When the book was issued, by the server's clock. By our clock, that happened between
    /// `asked_at` and `received_at`.
    issued_at: SystemTime,
    asked_at: Moment,
    received_at: Moment,
}

/// A page taken from a book. The book never hands out the same page twice.
pub(crate) struct Page {
    pub(crate) id: PageId,
    pub(crate) context: IssuedContext,
    /// The server's current time, estimated from the book's time of issue.
    pub(crate) timestamp: Timestamp,
    /// When its book arrived.
    pub(crate) received_at: Moment,
}

impl Book {
    /// Parses the book in the context route's response. `None` if it has no usable book. `request`
    /// is the request whose headers were sent to the context route.
    pub(crate) fn read(
        json: &[u8],
        request: &Request,
        asked_at: Moment,
        received_at: Moment,
    ) -> Option<Self> {
        let wire = serde_json::from_slice::<WithBook>(json).ok()?.book;
        let patterns =
            |texts: &[String]| texts.iter().map(|text| text.parse().ok()).collect::<Option<_>>();
        let with_values = |name: &String| {
            let name: HeaderName = name.parse().ok()?;
            let values = request.headers().get_all(&name).iter().cloned().collect();
            Some((name, values))
        };
        let book = Self {
            id: wire.id.parse().ok()?,
            key: wire.key.parse().ok()?,
            mode: wire.mode.and_then(|mode| mode.parse().ok()),
            covers: patterns(&wire.covers)?,
            except: patterns(&wire.except)?,
            answers: patterns(&wire.answers)?,
            vary: wire.vary.iter().map(with_values).collect::<Option<_>>()?,
            pages: wire.pages,
            next_page: 0,
            lifetime: Duration::from_millis(wire.expires_at.checked_sub(wire.issued_at)?),
            issued_at: SystemTime::UNIX_EPOCH.checked_add(Duration::from_millis(wire.issued_at))?,
            asked_at,
            received_at,
        };
        (book.pages > 0 && received_at.at_most_since(asked_at) < book.lifetime).then_some(book)
    }

    pub(crate) fn issued_at(&self) -> SystemTime {
        self.issued_at
    }

    pub(super) fn id(&self) -> &BookId {
        &self.id
    }

    /// Whether the book can serve this request: it has a page left, it will not expire before the
    /// request arrives, and the headers that it is bound to have the same values.
    pub(super) fn suits(&self, request: &Request, now: Moment) -> bool {
        let has_same = |(name, values): &(HeaderName, Vec<HeaderValue>)| {
            request.headers().get_all(name).iter().eq(values)
        };
        // Stop using a book for the last tenth of its lifetime, so that requests in flight arrive
        // before it expires. Stop earlier for a large body. During the first tenth, allow a body of
        // any size, since a new context would hardly last longer.
        let tenth = self.lifetime / 10;
        let upload = Duration::from_millis(bytes(request).len() as u64 / SLOW_BYTES_PER_MS);
        let max_age = (self.lifetime - tenth).saturating_sub(upload).max(tenth);
        self.next_page < self.pages
            && now.at_most_since(self.asked_at) < max_age
            && self.vary.iter().all(has_same)
    }

    pub(super) fn covers(&self, binding: &Binding) -> bool {
        any_matches(&self.covers, binding) && !any_matches(&self.except, binding)
    }

    pub(super) fn take_page(&mut self, binding: &Binding, now: Moment) -> Page {
        let id = self.id.page(self.next_page);
        self.next_page += 1;
        let keeps_answer = any_matches(&self.answers, binding);
        let context =
            IssuedContext::new(id.context_id(), self.key.nonce(&id), self.mode, keeps_answer);
        // Add only the time that has surely passed on the monotonic clock. The timestamp is then
        // never ahead of the server's clock, even if our wall clock is changed.
        let time = self.issued_at.checked_add(now.at_least_since(self.received_at));
        let timestamp = time.unwrap_or(self.issued_at).into();
        Page { id, context, timestamp, received_at: self.received_at }
    }
}

fn any_matches(patterns: &[Pattern], binding: &Binding) -> bool {
    patterns.iter().any(|pattern| pattern.matches(binding))
}

#[derive(Deserialize)]
struct WithBook {
    book: Wire,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Wire {
    id: String,
    key: String,
    pages: u32,
    issued_at: u64,
    expires_at: u64,
    mode: Option<String>,
    covers: Vec<String>,
    #[serde(default)]
    except: Vec<String>,
    #[serde(default)]
    answers: Vec<String>,
    #[serde(default)]
    vary: Vec<String>,
}
