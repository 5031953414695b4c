//! A context as it is sent to the client.

use ash_core::{ChainHash, ContextId, Mode, Nonce, Scope};
use ash_store::UnixMillis;
use serde::ser::{Serialize, SerializeMap, Serializer};

/// A context that has been issued. Serialize it as JSON to send it to the client.
///
/// The JSON has `contextId`, `nonce`, `binding`, `expiresAt` and `mode`, and also `scope` and
/// `keepsAnswer` where they apply. The nonce is the context's secret, so send the JSON with
/// `Cache-Control: no-store`, and keep it out of logs.
#[derive(Clone, Debug)]
pub struct IssuedContext {
    pub(crate) id: ContextId,
    pub(crate) nonce: Option<Nonce>,
    /// The endpoint, in the format of the context's scheme (current or ASHv1).
    pub(crate) binding: String,
    pub(crate) expires_at: UnixMillis,
    pub(crate) mode: Mode,
    pub(crate) scope: Scope,
    pub(crate) keeps_answer: bool,
    #[cfg_attr(
        not(feature = "test-util"),
        expect(dead_code, reason = "only the test helper signs")
    )]
    pub(crate) previous: Option<ChainHash>,
}

impl IssuedContext {
    /// The context's id.
    pub fn context_id(&self) -> &ContextId {
        &self.id
    }

    /// When the context expires.
    pub fn expires_at(&self) -> UnixMillis {
        self.expires_at
    }
}

impl Serialize for IssuedContext {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("contextId", self.id.as_str())?;
        if let Some(nonce) = &self.nonce {
            map.serialize_entry("nonce", nonce.expose())?;
        }
        map.serialize_entry("binding", &self.binding)?;
        map.serialize_entry("expiresAt", &self.expires_at.0)?;
        map.serialize_entry("mode", self.mode.as_str())?;
        if !self.scope.is_empty() {
            map.serialize_entry("scope", &self.scope.fields().collect::<Vec<_>>())?;
        }
        if self.keeps_answer {
            map.serialize_entry("keepsAnswer", &true)?;
        }
        map.end()
    }
}
