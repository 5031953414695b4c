//! Remembers "unsettled" writes, which may have run but did not deliver their response. A retry
//! takes over such a write's context, so that the handler runs at most once.

use std::collections::VecDeque;
use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ash_core::{Proof, Scope};
use reqwest::header::{CONTENT_LENGTH, CONTENT_TYPE, HeaderName};
use reqwest::{Method, Request, Url};

use super::grant::Grant;
use super::ledger::Ledger;
use crate::clock::{Moment, TimeSource};
use crate::limited_map::LimitedMap;
use crate::state::{ClientState, lock};
use crate::{CallOptions, Error, Receipt, header_roles, request};

const REMEMBERED_FOR: Duration = Duration::from_secs(60);
const MAX_REMEMBERED: usize = 4096;

/// Numbers the writes in the order in which they begin.
static WRITES: AtomicU64 = AtomicU64::new(0);

/// The parts of a call that are compared to recognize a later call as its retry.
pub(crate) struct CallIdentity {
    request: Request,
    previous: Option<Proof>,
    scope: Option<Vec<String>>,
    /// The caller passed a context in. Such a call never shares a context with other calls.
    has_own_context: bool,
    number: u64,
}

impl CallIdentity {
    pub(crate) fn new(request: &Request, options: &CallOptions) -> Result<Self, Error> {
        let fields = |scope: &Scope| scope.fields().map(str::to_owned).collect();
        Ok(Self {
            request: request::copy(request)?,
            previous: options.previous.as_ref().map(Receipt::proof),
            scope: options.scope.as_ref().map(fields),
            has_own_context: options.context.is_some(),
            number: WRITES.fetch_add(1, Relaxed),
        })
    }

    /// Whether the two are the same in all but their headers.
    pub(crate) fn has_same_content(&self, other: &Self) -> bool {
        let (a, b) = (&self.request, &other.request);
        a.url() == b.url()
            && a.method() == b.method()
            && (self.previous, &self.scope) == (other.previous, &other.scope)
            && self.has_own_context == other.has_own_context
            && match (multipart_parts(a), multipart_parts(b)) {
                (Some(a), Some(b)) => a == b,
                _ => {
                    a.headers().get(CONTENT_TYPE) == b.headers().get(CONTENT_TYPE)
                        && request::bytes(a) == request::bytes(b)
                }
            }
    }

    fn has_same_headers(&self, other: &Self) -> bool {
        let counts = |name: &HeaderName| {
            !header_roles::is_for_tracing(name) && name != CONTENT_TYPE && name != CONTENT_LENGTH
        };
        header_roles::differences(self.request.headers(), other.request.headers(), counts) == 0
    }

    /// Whether this is a `PUT` or `DELETE` of the URL that began before the write with that number.
    /// Its kept answer would report a state that the write has since replaced.
    fn is_outdated_by(&self, url: &Url, write: u64) -> bool {
        let sets_state = matches!(*self.request.method(), Method::PUT | Method::DELETE);
        sets_state && self.number < write && self.request.url() == url
    }

    /// Copies this call's body into its retry. A rebuilt multipart form has a new boundary, but a
    /// kept answer can be decrypted only with the hash of the original bytes.
    pub(super) fn lend_body(&self, later: &mut Request) -> Result<(), Error> {
        *later.body_mut() = request::copy(&self.request)?.body_mut().take();
        for name in [CONTENT_TYPE, CONTENT_LENGTH] {
            match self.request.headers().get(&name) {
                Some(value) => later.headers_mut().insert(name, value.clone()),
                None => later.headers_mut().remove(name),
            };
        }
        Ok(())
    }
}

/// What lies between the boundaries of a multipart form.
fn multipart_parts(request: &Request) -> Option<Vec<&[u8]>> {
    let content_type = request.headers().get(CONTENT_TYPE)?.as_bytes();
    let boundary = content_type.strip_prefix(b"multipart/form-data; boundary=")?;
    let (mut rest, mut parts) = (request::bytes(request), Vec::new());
    while let Some(at) = memchr::memmem::find(rest, boundary).filter(|_| !boundary.is_empty()) {
        parts.push(rest.get(..at)?);
        rest = rest.get(at + boundary.len()..)?;
    }
    parts.push(rest);
    Some(parts)
}

/// A write that may have run, with its last context.
#[derive(Clone)]
pub(super) struct UnsettledCall {
    pub(super) identity: Arc<CallIdentity>,
    pub(super) grant: Grant,
}

/// A client's unsettled calls that have ended.
#[derive(Default)]
pub(crate) struct UnsettledCalls {
    calls: Mutex<VecDeque<UnsettledCall>>,
    /// For each URL, the number of the latest write that has succeeded.
    last_writes: Mutex<LimitedMap<Url, u64>>,
}

impl UnsettledCalls {
    fn take(&self, identity: &CallIdentity, now: Moment) -> Option<UnsettledCall> {
        let mut calls = lock(&self.calls);
        // Use the lower bound on the elapsed time, because forgetting a call too early could let it
        // run twice.
        calls.retain(|call| {
            let ended_at = call.grant.earlier.and_then(|earlier| earlier.ended_at);
            ended_at.is_some_and(|ended_at| now.at_least_since(ended_at) < REMEMBERED_FOR)
        });
        let at = calls.iter().position(|call| {
            call.identity.has_same_content(identity) && call.identity.has_same_headers(identity)
        })?;
        calls.remove(at)
    }

    fn add(&self, mut call: UnsettledCall, now: Moment) {
        if let Some(earlier) = &mut call.grant.earlier {
            earlier.ended_at.get_or_insert(now);
        }
        // A later write may have succeeded while this one was still in flight.
        let url = call.identity.request.url();
        if call.identity.is_outdated_by(url, *lock(&self.last_writes).entry(url)) {
            return;
        }
        let mut calls = lock(&self.calls);
        if calls.len() >= MAX_REMEMBERED {
            // Evict a call that an outer layer rejected, if there is one, since it is least likely
            // to have run.
            let is_turned_away = |call: &UnsettledCall| {
                call.grant.earlier.is_some_and(|earlier| earlier.turned_away_at.is_some())
            };
            let at = calls.iter().position(is_turned_away).unwrap_or(0);
            calls.remove(at);
        }
        calls.push_back(call);
    }
}

/// What the tries of one call share. Under a layer that retries, a call has several tries.
///
/// Unsettled writes move to the client's list only when the whole call is over. So no other call
/// can take over a context that is still in flight.
pub(crate) struct Tries {
    pub(crate) ledger: Ledger,
    /// The unsettled writes of this call. There can be several, because a layer may send other
    /// requests between two tries, for example to refresh a token.
    unsettled: Mutex<Vec<UnsettledCall>>,
    is_under_layers: bool,
    client: Option<Arc<UnsettledCalls>>,
    time: TimeSource,
}

impl Tries {
    pub(crate) fn new(client: &ClientState, is_under_layers: bool) -> Arc<Self> {
        let (ledger, unsettled) = Default::default();
        let (client, time) = (client.unsettled.clone(), client.time.clone());
        Arc::new(Self { ledger, unsettled, is_under_layers, client, time })
    }

    pub(super) fn can_be_continued(&self) -> bool {
        self.is_under_layers || self.client.is_some()
    }

    /// Takes the unsettled call that this one continues. Within one call the headers do not count,
    /// since a layer may have renewed a token.
    pub(super) fn take_over(&self, identity: &CallIdentity) -> Option<UnsettledCall> {
        let mut unsettled = lock(&self.unsettled);
        match unsettled.iter().position(|call| call.identity.has_same_content(identity)) {
            Some(at) => Some(unsettled.swap_remove(at)),
            None => self.client.as_ref()?.take(identity, self.time.now()),
        }
    }

    pub(super) fn remember(&self, call: UnsettledCall) {
        lock(&self.unsettled).push(call);
    }

    /// Returns a callback that records `call` as unsettled. While this call is still running, the
    /// record goes to its next try. After that, it goes to the client's list.
    pub(super) fn remember_later(
        self: &Arc<Self>,
        call: UnsettledCall,
    ) -> impl FnOnce() + Send + Sync + use<> {
        let (tries, client, time) = (Arc::downgrade(self), self.client.clone(), self.time.clone());
        move || match (tries.upgrade(), client) {
            (Some(tries), _) => tries.remember(call),
            (None, Some(client)) if !call.identity.has_own_context => client.add(call, time.now()),
            (None, _) => {}
        }
    }

    /// Forgets each earlier `PUT` or `DELETE` of the URL that this write has just changed.
    pub(super) fn write_succeeded(&self, write: &CallIdentity) {
        let (Some(client), url) = (&self.client, write.request.url()) else { return };
        lock(&client.calls).retain(|call| !call.identity.is_outdated_by(url, write.number));
        let mut last_writes = lock(&client.last_writes);
        let last = last_writes.entry(url);
        *last = write.number.max(*last);
    }
}

impl Drop for Tries {
    fn drop(&mut self) {
        if let Some(client) = &self.client {
            let mut unsettled = lock(&self.unsettled);
            for call in unsettled.drain(..).filter(|call| !call.identity.has_own_context) {
                client.add(call, self.time.now());
            }
        }
    }
}

/// Shows neither nonces nor requests.
impl fmt::Debug for UnsettledCalls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UnsettledCalls").finish_non_exhaustive()
    }
}
