//! Records what a call has sent so far, for error reports and logs. The call's result is not
//! enough: a cancelled call has no result, and some errors do not name their context.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use ash_core::{ContextId, headers};
use reqwest::Request;

tokio::task_local! {
    /// The progress of the call that runs in this task. The client has one `on_send` hook for all
    /// calls, and the hook uses this to find the right one.
    static CURRENT: Progress;
}

#[derive(Clone, Default)]
pub(super) struct Progress(Arc<Mutex<Sent>>);

/// What has been handed to the HTTP client, apart from requests for a context.
#[derive(Clone, Default)]
pub(super) struct Sent {
    pub(super) has_request: bool,
    /// The context of the latest signed request.
    pub(super) context_id: Option<ContextId>,
}

impl Progress {
    /// Runs a call of the client, and notes the requests that it signs.
    pub(super) async fn follow<T>(&self, call: impl Future<Output = T>) -> T {
        CURRENT.scope(self.clone(), call).await
    }

    pub(super) fn note_unsigned_request(&self) {
        self.lock().has_request = true;
    }

    pub(super) fn sent(&self) -> Sent {
        self.lock().clone()
    }

    fn lock(&self) -> MutexGuard<'_, Sent> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The client's `on_send` hook.
pub(super) fn note_request(request: &Request) {
    let Some(id) = request.headers().get(headers::CONTEXT_ID) else { return };
    let context_id = id.to_str().ok().and_then(|id| id.parse().ok());
    let _ = CURRENT.try_with(|progress| *progress.lock() = Sent { has_request: true, context_id });
}
