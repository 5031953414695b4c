//! Probes: test requests that find out whether a route reaches the server. The server responds to
//! them itself, so no handler runs.

use std::collections::HashMap;
use std::sync::{Mutex, OnceLock};

use ash_core::ContextId;

use crate::lock;
use crate::request::Incoming;

const HEADER: &str = "x-ash-probe";

/// A request for an adapter's test helper to send through the application.
///
/// Give it a body that fails when it is read. If the probe reaches an unprotected handler that
/// takes a body, that handler then cannot run.
#[derive(Debug)]
#[non_exhaustive]
pub struct Probe {
    /// The method.
    pub method: String,
    /// The path and query.
    pub uri: String,
    /// The headers.
    pub headers: Vec<(String, String)>,
}

/// How a probe reached the server.
pub(crate) enum Sighting {
    Middleware { path: String, is_skipped: bool },
    Extractor { path: String },
}

/// The probes in flight, keyed by random tokens. An outside request cannot pose as a probe, because
/// it cannot guess a token.
#[derive(Default)]
pub(crate) struct Probes(OnceLock<Mutex<HashMap<String, Option<Sighting>>>>);

impl Probes {
    /// Adds a token to a probe's headers, and returns the token for [`finish`](Self::finish).
    pub(super) fn start(&self, probe: &mut Probe) -> Result<String, ash_core::Error> {
        let token = ContextId::generate()?.to_string();
        lock(self.0.get_or_init(Mutex::default)).insert(token.clone(), None);
        probe.headers.push((HEADER.to_owned(), token.clone()));
        Ok(token)
    }

    pub(super) fn finish(&self, token: &str) -> Option<Sighting> {
        lock(self.0.get()?).remove(token)?
    }

    /// Whether the request is a probe. If so, notes how it first reached the server.
    pub(crate) fn catch(
        &self,
        request: &impl Incoming,
        how: impl FnOnce(String) -> Sighting,
    ) -> bool {
        let Some(probes) = self.0.get() else { return false };
        let token = request.header(HEADER).and_then(|token| str::from_utf8(token).ok());
        let mut probes = lock(probes);
        let Some(sighting) = token.and_then(|token| probes.get_mut(token)) else { return false };
        sighting.get_or_insert_with(|| how(request.path_and_query().0.to_owned()));
        true
    }
}
