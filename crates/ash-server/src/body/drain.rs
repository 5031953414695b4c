//! Draining the unread part of a refused request's body.
//!
//! Closing a socket that has unread data resets the connection. A client that is still sending
//! would then never see the refusal. So the server reads the rest of the body and discards it.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};

use super::buffered::{Buffer, Progress};
use super::{Buffered, SMALL_BODY_BYTES};
use crate::request::Incoming;
use crate::wait::WaitLimit;

/// How long to delay a refusal so that a small body can arrive. The connection can then be reused.
const GRACE: Duration = Duration::from_millis(50);
/// How long to drain a body that has already timed out, so that the refusal can reach the client.
const LINGER: Duration = Duration::from_secs(1);

/// The unread rest of a request's body, after the server has made its own response.
///
/// The adapter must set `Connection: close` on an HTTP/1 response, and send the response while
/// [`drain`](Self::drain) runs.
#[must_use]
pub struct Leftover<S> {
    body: Buffered<S>,
    time_limit: Duration,
}

impl<S: Stream<Item = Result<Bytes, E>> + Unpin, E> Leftover<S> {
    /// Frees the buffered part of a body, and returns the rest to drain. Returns `None` if the body
    /// has ended, or ends within [`GRACE`].
    pub(crate) async fn of(
        mut body: Buffered<S>,
        request: &impl Incoming,
        body_timeout: Duration,
    ) -> Option<Self> {
        body.buffer = Buffer::default();
        if body.progress == Progress::Open && may_end_soon(request) {
            // Box this large future, so that requests with nothing to drain do not pay for its
            // size.
            Box::pin(body.drop_chunks(GRACE)).await;
        }
        let time_limit = match body.progress {
            Progress::Complete | Progress::Taken => return None,
            Progress::Open | Progress::Broken => body_timeout,
            Progress::TooSlow => LINGER,
        };
        Some(Self { body, time_limit })
    }

    /// Reads and discards the rest of the body, for at most the server's `body_timeout`.
    pub async fn drain(self) {
        self.body.discard(self.time_limit).await;
    }
}

fn may_end_soon(request: &impl Incoming) -> bool {
    let is_large = request.declared_length().is_some_and(|length| length > SMALL_BODY_BYTES);
    // Reading the body would send `100 Continue`, and the client would upload a body that is
    // already refused.
    let awaits_permission = request.header("expect").is_some();
    !is_large && !awaits_permission
}

impl<S> fmt::Debug for Leftover<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Leftover").field("time_limit", &self.time_limit).finish_non_exhaustive()
    }
}

impl<S: Stream<Item = Result<Bytes, E>> + Unpin, E> Buffered<S> {
    /// Reads and discards the rest of a refused request's body, for at most `time_limit`.
    ///
    /// Adapters should use [`Server::leftover`](crate::Server::leftover) instead, which chooses the
    /// time limit and tells them when to close the connection.
    pub async fn discard(mut self, time_limit: Duration) {
        self.buffer = Buffer::default();
        self.drop_chunks(time_limit).await;
    }

    async fn drop_chunks(&mut self, time_limit: Duration) {
        let read = async {
            while self.is_open() {
                match self.stream.next().await {
                    // Yield now and then, so that the timeout can fire even if the stream is always
                    // ready.
                    Some(Ok(_)) => tokio::task::coop::consume_budget().await,
                    Some(Err(_)) => self.progress = Progress::Broken,
                    None => self.progress = Progress::Complete,
                }
            }
        };
        WaitLimit::new(time_limit).wait(read).await;
    }
}
