//! A stored response, which a client can recover if it lost the original.

use ash_core::ContextId;
use ash_core::answer::SealedAnswer;

use crate::UnixMillis;

/// The encrypted response to a request, stored so that a client can recover it by retrying.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeptAnswer {
    /// The id of the context or page that the request spent. The answer is stored separately from
    /// that context's record, under the key `answer:<id>`.
    pub id: ContextId,
    /// The encrypted response.
    pub sealed: SealedAnswer,
    /// When the server sealed it.
    pub kept_at: UnixMillis,
    /// When the answer expires. It must not be returned from this moment on.
    pub keep_until: UnixMillis,
}

impl KeptAnswer {
    /// An answer for [`Store::keep_answer`](crate::Store::keep_answer).
    pub fn new(
        id: ContextId,
        sealed: SealedAnswer,
        kept_at: UnixMillis,
        keep_until: UnixMillis,
    ) -> Self {
        Self { id, sealed, kept_at, keep_until }
    }
}
