//! [`KeptCall`], through which an adapter keeps a request's response.

use std::fmt;
use std::pin::pin;
use std::sync::Arc;

use ash_core::headers::PROOF;
use ash_store::UnixMillis;
use bytes::Bytes;
use futures_util::future::{Either, select};
use futures_util::{FutureExt, Stream, StreamExt, stream};
use tokio::runtime::Handle;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};

use super::call::Call;
use super::head::ResponseHead;
use super::run_to_end::{LeftBehind, Reprieve, RunToEnd};
use super::store::keep;
use super::ticket::Ticket;
use crate::adapter::server::Server;
use crate::adapter::{Adapter, Outcome};
use crate::body::Buffered;

impl<A: Adapter> Server<A> {
    /// For the answers layer: opens a call for a signed write. Returns `None` if the request's
    /// response cannot be kept, and the layer should just pass it on.
    ///
    /// This ignores the path, because inner middleware may still rewrite it. The verifying
    /// middleware decides whether the route keeps answers.
    #[doc(hidden)]
    pub fn open_call(&self, request: &A::Request) -> Option<KeptCall<A>> {
        let may_be_kept = self.state().routes.may_keep_answer(A::method(request))
            && A::headers(request).any(|(name, _)| name == PROOF);
        may_be_kept.then(|| KeptCall::new(self.clone()))
    }
}

/// One request whose response may become a kept answer.
/// [`Guard::kept_call`](crate::adapter::Guard::kept_call) returns it.
///
/// Middleware does the following inside [`run_to_end`](Self::run_to_end). It calls
/// [`verify`](Self::verify), and then the handler as usual. It then passes the response or refusal
/// to [`keep`](Self::keep) or [`keep_streamed`](Self::keep_streamed).
///
/// If the `KeptCall` is dropped before that, as when the handler panics, the kept answer is a 500
/// with an empty body.
#[must_use]
pub struct KeptCall<A: Adapter> {
    server: Server<A>,
    call: Arc<Call>,
    is_answered: bool,
}

impl<A: Adapter> KeptCall<A> {
    pub(crate) fn new(server: Server<A>) -> Self {
        Self { server, call: Arc::default(), is_answered: false }
    }

    /// For the answers layer: returns the ticket to put into the request's extensions. `outer` is
    /// the ticket that the request already had, if any.
    #[doc(hidden)]
    pub fn ticket(&self, outer: Option<Ticket>) -> Ticket {
        Ticket::new(self.server.state(), &self.call, outer)
    }

    /// For the answers layer: ends the call. `status` is that of the response leaving the layer, or
    /// `None` if the inner service failed. Returns true if the response counts as the handler's,
    /// and so needs the headers of a verified response.
    #[doc(hidden)]
    pub fn conclude(&self, status: Option<u16>) -> bool {
        // Conclude even a call that has not begun, because a layer in between may have left its
        // verification running in another task.
        self.call.conclude(status);
        if self.call.begun().is_none() {
            return false;
        }
        if self.call.is_cut_off() {
            self.server.state().keeping.warned.cut_off.log_once(
                "a timeout or other middleware inside the answers layer gave up on a call after its \
                 context was spent, so its caller cannot learn whether it took effect",
                "move the timeout outside the answers layer",
            );
            return false;
        }
        self.call.is_verified()
    }

    /// Warns once that the verifying middleware kept an answer itself, because there is no answers
    /// layer. `cure` tells the user how to add one.
    #[doc(hidden)]
    pub fn warn_of_missing_layer(&self, cure: &str) {
        if self.awaits_answer() {
            self.server.state().keeping.warned.no_layer.log_once(
                "an answer was kept as the handler gave it, before any outer middleware could \
                 commit a transaction, save a session or mask an error",
                cure,
            );
        }
    }

    /// Runs `work`, which verifies and handles the request, so that a disconnect cannot interrupt
    /// the handler.
    ///
    /// If the returned future is dropped after the store was asked to spend the context, the
    /// unfinished work is passed to `spawn`. That function must run [`LeftBehind::finish`] in a
    /// background task.
    pub fn run_to_end<F: Future, W: FnOnce(Self) -> F>(
        self,
        work: W,
        spawn: fn(LeftBehind<F>),
    ) -> impl Future<Output = F::Output> + use<A, F, W> {
        let (server, call) = (self.server.clone(), Arc::clone(&self.call));
        RunToEnd::new(work(self), move || leave_behind(&server, &call), spawn)
    }

    /// Like [`Guard::verify`](crate::adapter::Guard::verify). If the request is a resend whose
    /// context is already spent, its refusal carries the kept answer.
    pub async fn verify<E>(
        &self,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> Result<Outcome<A>, A::Response> {
        self.server.guard_for(request).verify_call(request, body, Some(&self.call)).await
    }

    /// Whether the response should be kept. If not, middleware can pass it on unchanged.
    pub fn awaits_answer(&self) -> bool {
        self.call.sealer().is_some()
    }

    /// Keeps a response whose body is already in memory. With `None`, the answer has no body. This
    /// does not wait for the store.
    pub fn keep(self, head: ResponseHead, body: Option<&[u8]>) {
        let body = body.filter(|body| head.keeps_body_of(body.len() as u64)).map(<[u8]>::to_vec);
        // Poll once before spawning. The memory store finishes at once, and so needs no task.
        let mut work = Box::pin(self.answer(head, body));
        if work.as_mut().now_or_never().is_none() {
            tokio::spawn(work);
        }
    }

    /// Keeps a response with a streamed body. [`ResponseHead::keeps_body_of`] must allow its
    /// `length`. `data` returns the bytes in one item of the stream.
    ///
    /// Returns a stream and a future. Send the stream to the client in place of the body, and spawn
    /// the future, which feeds the stream. The future reads the body to its end even if the client
    /// disconnects.
    pub fn keep_streamed<S: Stream<Item = Result<T, E>> + Unpin, T, E>(
        self,
        head: ResponseHead,
        body: S,
        length: u64,
        data: fn(&T) -> &[u8],
    ) -> (
        impl Stream<Item = Result<T, E>> + Unpin + use<A, S, T, E>,
        impl Future<Output = ()> + use<A, S, T, E>,
    ) {
        let (client, mut forwarded) = unbounded_channel();
        let work = async move {
            let body = self.copy_while_forwarding(body, length, data, client).await;
            self.answer(head, body).await;
        };
        (stream::poll_fn(move |context| forwarded.poll_recv(context)), work)
    }

    /// Keeps a response without its body, because the middleware cannot read the body's type. It
    /// logs a warning once, in which `cure` tells the user how to fix that.
    pub fn keep_unreadable(self, head: ResponseHead, cure: &str) {
        let warning = &self.server.state().keeping.warned.unreadable_body;
        warning.log_once("answers are kept without their bodies", cure);
        self.keep(head, None);
    }

    /// Forwards the body to the client, and returns a copy of it. Returns `None` if the body failed
    /// or did not have its declared length, or if the client left and the call's time ran out.
    async fn copy_while_forwarding<T, E>(
        &self,
        mut body: impl Stream<Item = Result<T, E>> + Unpin,
        length: u64,
        data: fn(&T) -> &[u8],
        client: UnboundedSender<Result<T, E>>,
    ) -> Option<Vec<u8>> {
        let mut nobody_waits = pin!(async {
            client.closed().await;
            if let Some(reprieve) = leave_behind(&self.server, &self.call) {
                tokio::time::sleep(reprieve.time_left).await;
            }
        });
        let mut copy = Vec::new();
        loop {
            let Either::Left((item, _)) = select(body.next(), nobody_waits.as_mut()).await else {
                return None;
            };
            let Some(item) = item else { return (copy.len() as u64 == length).then_some(copy) };
            let copied = item.as_ref().ok().map(|item| copy.extend_from_slice(data(item)));
            // Sending fails if the client has disconnected. Keep reading, because that is when the
            // answer is needed.
            let _ = client.send(item);
            if copied.is_none() || copy.len() as u64 > length {
                return None;
            }
        }
    }

    fn answer(
        mut self,
        head: ResponseHead,
        body: Option<Vec<u8>>,
    ) -> impl Future<Output = ()> + Send + use<A> {
        self.is_answered = true;
        async move { keep(&self.server, &self.call, head, body).await }
    }
}

/// Allows a call to continue in the background. Returns `None` if the call has not begun, and so
/// can be cancelled.
fn leave_behind<A: Adapter>(server: &Server<A>, call: &Call) -> Option<Reprieve> {
    let (state, begun) = (server.state(), call.begun()?);
    let time_left = begun.record_goes_at.since(UnixMillis::from(state.now()));
    Some(Reprieve { time_left, _counted: state.keeping.in_flight.leave_behind(begun.caller) })
}

impl<A: Adapter> Drop for KeptCall<A> {
    fn drop(&mut self) {
        if !self.is_answered
            && self.awaits_answer()
            && let Ok(runtime) = Handle::try_current()
        {
            self.call.conclude(None);
            let (server, call) = (self.server.clone(), Arc::clone(&self.call));
            let (head, body) = (ResponseHead::bare_500(), Some(Vec::new()));
            runtime.spawn(async move { keep(&server, &call, head, body).await });
        }
    }
}

impl<A: Adapter> fmt::Debug for KeptCall<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeptCall").finish_non_exhaustive()
    }
}
