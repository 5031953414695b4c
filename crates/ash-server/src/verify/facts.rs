//! What a handler may rely on.

use std::fmt;
use std::sync::Arc;

use ash_core::{Binding, ContextId, Mode, ProofKind, Scope, Timestamp, VerifiedProof};
use serde::de::DeserializeOwned;

use super::scheme::Proven;

/// What the server knows about a verified request: one whose proof matched, and whose context is
/// now spent.
///
/// Only successful verification can create this type. Clones are cheap.
#[derive(Clone)]
pub struct Facts(pub(super) Arc<Fields>);

pub(super) struct Fields {
    pub(super) proven: Proven,
    pub(super) mode: Mode,
    pub(super) scope: Scope,
    pub(super) previous: Option<ContextId>,
    pub(super) metadata: Option<String>,
}

impl Facts {
    /// The id of the context, or of the book's page, that the request spent.
    pub fn context_id(&self) -> &ContextId {
        self.0.proven.context_id()
    }

    /// The method, path and query that the proof covers.
    pub fn binding(&self) -> &Binding {
        self.0.proven.binding()
    }

    /// The context's mode.
    pub fn mode(&self) -> Mode {
        self.0.mode
    }

    /// The kind of proof. `None` for ASHv1.
    pub fn kind(&self) -> Option<ProofKind> {
        self.0.proven.current().map(VerifiedProof::kind)
    }

    /// When the request was signed. `None` for ASHv1.
    pub fn timestamp(&self) -> Option<Timestamp> {
        self.0.proven.current().map(VerifiedProof::timestamp)
    }

    /// The JSON fields that the proof covers. If it is empty, the proof covers the whole body.
    /// Otherwise, **other fields may have been altered**.
    pub fn scope(&self) -> &Scope {
        &self.0.scope
    }

    /// The context id of the previous request in the chain, if this request continues one.
    pub fn previous_context_id(&self) -> Option<&ContextId> {
        self.0.previous.as_ref()
    }

    /// Deserializes the value that was given to [`Draft::metadata`](crate::Draft::metadata). A
    /// context without metadata reads as `null`, so use an `Option` for `T` if there may be none.
    pub fn metadata<T: DeserializeOwned>(&self) -> serde_json::Result<T> {
        serde_json::from_str(self.0.metadata.as_deref().unwrap_or("null"))
    }
}

/// Leaves out the body's hash, from which a short body could be guessed.
impl fmt::Debug for Facts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Facts")
            .field("context_id", self.context_id())
            .field("binding", self.binding())
            .field("mode", &self.mode())
            .field("kind", &self.kind())
            .field("timestamp", &self.timestamp())
            .field("scope", self.scope())
            .field("previous", &self.previous_context_id())
            .field("metadata", &self.0.metadata)
            .finish()
    }
}
