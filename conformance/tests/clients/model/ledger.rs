//! What really happened to each call, as the network and the handlers saw it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

#[derive(Clone, Default)]
pub struct Ledger(Arc<Mutex<HashMap<u32, Entry>>>);

#[derive(Default)]
pub struct Entry {
    /// How often the write's handler ran.
    pub runs: u32,
    /// The contexts that the write was sent with, each with its path.
    pub contexts: Vec<(String, String)>,
    /// An outer layer answered 401 to a copy that a proxy or the transport had sent again. The
    /// client takes such a copy for the first.
    pub had_401_to_unseen_copy: bool,
    /// The contexts, other than pages, that an instance has refused for the request's content.
    pub refused_for_content: Vec<String>,
    /// A delayed copy with one of those contexts then ran, on an instance with other options.
    pub ran_late_despite_refusal: bool,
    /// What became of each copy, to explain a failure.
    pub story: Vec<String>,
}

impl Ledger {
    pub fn with<T>(&self, call: u32, use_entry: impl FnOnce(&mut Entry) -> T) -> T {
        use_entry(self.0.lock().unwrap().entry(call).or_default())
    }
}
