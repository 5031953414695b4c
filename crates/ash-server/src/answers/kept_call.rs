//! A request whose response may be kept, as the answers layer or the middleware drives it.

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
    /// For the answers layer: the call to run a request in, or `None` if it goes on untouched.
    ///
    /// The path is not looked at, since middleware in between may rewrite it. Whether the route
    /// keeps answers is decided where the request is verified.
    #[doc(hidden)]
    pub fn open_call(&self, request: &A::Request) -> Option<KeptCall<A>> {
        let may_be_kept = self.state().routes.may_keep_answer(A::method(request))
            && A::headers(request).any(|(name, _)| name == PROOF);
        may_be_kept.then(|| KeptCall::new(self.clone()))
    }
}

/// One request whose response may become a kept answer. From [`Guard::kept_call`](crate::adapter::Guard::kept_call).
///
/// Inside [`run_to_end`](Self::run_to_end), middleware calls [`verify`](Self::verify) and the
/// handler as usual. It then passes the response, or the refusal, to [`keep`](Self::keep) or
/// [`keep_streamed`](Self::keep_streamed). If it is dropped before that, as by a panic, the answer
/// is a bare 500.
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

    /// For the answers layer: what to put into the request, in place of the ticket that it has.
    #[doc(hidden)]
    pub fn ticket(&self, outer: Option<Ticket>) -> Ticket {
        Ticket::new(self.server.state(), &self.call, outer)
    }

    /// For the answers layer: to be called with the status of the response that leaves it, if there
    /// is one. Tells whether that response counts as the handler's, and so must be marked.
    #[doc(hidden)]
    pub fn conclude(&self, status: Option<u16>) -> bool {
        // This comes first, since a layer in between may have left verification running in a task.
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

    /// For middleware that keeps an answer itself, because no answers layer is around it. Warns
    /// once, with `cure`.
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

    /// Runs all that is left of a request. If the returned future is dropped once the spend has
    /// been sent, `spawn` gets the rest, to [finish](LeftBehind::finish) in a task of its own.
    pub fn run_to_end<F: Future, W: FnOnce(Self) -> F>(
        self,
        work: W,
        spawn: fn(LeftBehind<F>),
    ) -> impl Future<Output = F::Output> + use<A, F, W> {
        let (server, call) = (self.server.clone(), Arc::clone(&self.call));
        RunToEnd::new(work(self), move || leave_behind(&server, &call), spawn)
    }

    /// As [`Guard::verify`](crate::adapter::Guard::verify). A later copy's refusal brings the answer.
    pub async fn verify<E>(
        &self,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> Result<Outcome<A>, A::Response> {
        self.server.guard_for(request).verify_call(request, body, Some(&self.call)).await
    }

    /// Whether the response is to be kept. If not, middleware need not touch it.
    pub fn awaits_answer(&self) -> bool {
        self.call.sealer().is_some()
    }

    /// Keeps a response whose body is at hand. `None` leaves the body out. It does not wait for
    /// the store.
    pub fn keep(mut self, head: ResponseHead, body: Option<&[u8]>) {
        let body = body.filter(|body| head.keeps_body_of(body.len() as u64)).map(<[u8]>::to_vec);
        // The memory store is done at once, and then needs no task.
        let mut work = Box::pin(self.answer(head, body));
        if work.as_mut().now_or_never().is_none() {
            tokio::spawn(work);
        }
    }

    /// Keeps a response whose body is still arriving, and has a length that
    /// [`ResponseHead::keeps_body_of`] allows. `data` gives the bytes in one of the body's items.
    ///
    /// Gives the stream to send in the body's place, and the work that feeds it, for a task of its
    /// own. That reads the body to its end, also if the client has gone.
    pub fn keep_streamed<S: Stream<Item = Result<T, E>> + Unpin, T, E>(
        mut self,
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

    /// For a response whose body middleware has no way to read. Warns once, with `cure`.
    pub fn keep_unreadable(self, head: ResponseHead, cure: &str) {
        let warning = &self.server.state().keeping.warned.unreadable_body;
        warning.log_once("answers are kept without their bodies", cure);
        self.keep(head, None);
    }

    /// `None` if the body failed, or did not have the length that it declared.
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
            // This fails if the client has gone, which is when the answer is needed most.
            let _ = client.send(item);
            if copied.is_none() || copy.len() as u64 > length {
                return None;
            }
        }
    }

    fn answer(
        &mut self,
        head: ResponseHead,
        body: Option<Vec<u8>>,
    ) -> impl Future<Output = ()> + Send + use<A> {
        self.is_answered = true;
        let (server, call) = (self.server.clone(), Arc::clone(&self.call));
        async move { keep(&server, &call, head, body).await }
    }
}

/// Lets a call go on with no one waiting for it. `None` if it has not begun.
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
            runtime.spawn(self.answer(ResponseHead::bare_500(), Some(Vec::new())));
        }
    }
}

impl<A: Adapter> fmt::Debug for KeptCall<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("KeptCall").finish_non_exhaustive()
    }
}
