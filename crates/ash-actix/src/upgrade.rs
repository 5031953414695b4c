//! Upgrade requests, such as a WebSocket's.
//!
//! An upgrade request has no body, but actix-web passes the rest of the connection as its payload.
//! Reading that to its end would hang. Passing it on at once would let an ordinary handler read
//! unverified bytes as a body. So a gate holds the payload back until the handler has accepted the
//! upgrade.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::Duration;

use actix_web::Error;
use actix_web::dev::{Payload, Service, ServiceRequest, ServiceResponse};
use actix_web::http::{Method, StatusCode};
use futures_util::future::{Either, select};
use futures_util::{StreamExt, stream};

use crate::adapter::into_payload;

#[derive(Clone, Copy, Default)]
enum Gate {
    /// The payload reads as empty, which is the body that the proof covers. The gate is closed
    /// while the handler is being polled, and for good if there is no upgrade.
    #[default]
    Closed,
    /// The handler has not responded yet. A task that it has spawned must wait to read the payload.
    Undecided,
    Open,
}

#[derive(Default)]
struct Shared {
    gate: Cell<Gate>,
    waiting: RefCell<Option<Waker>>,
}

/// Sets the gate to its final state when dropped, so that this also happens if the request is
/// cancelled.
struct Keeper(Rc<Shared>, Gate);

impl Drop for Keeper {
    fn drop(&mut self) {
        self.0.gate.set(self.1);
        self.0.waiting.take().into_iter().for_each(Waker::wake);
    }
}

/// Calls `service`. It may read `connection` only if it responds with 101 Switching Protocols
/// within `patience`.
pub(crate) async fn call<B>(
    service: &impl Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error>,
    mut request: ServiceRequest,
    mut connection: Payload,
    patience: Duration,
) -> Result<ServiceResponse<B>, Error> {
    // Only `GET` and `CONNECT` can switch protocols. Any other handler gets the empty body that the
    // proof covers.
    if !matches!(*request.method(), Method::GET | Method::CONNECT) {
        request.set_payload(into_payload(stream::empty()));
        return service.call(request).await;
    }
    let mut keeper = Keeper(Rc::default(), Gate::Closed);
    let shared = Rc::clone(&keeper.0);
    request.set_payload(into_payload(stream::poll_fn(move |context| match shared.gate.get() {
        Gate::Closed => Poll::Ready(None),
        Gate::Open => connection.poll_next_unpin(context),
        Gate::Undecided => {
            shared.waiting.replace(Some(context.waker().clone()));
            Poll::Pending
        }
    })));

    let mut handler = pin!(service.call(request));
    let answer = poll_fn(|context| {
        keeper.0.gate.set(Gate::Closed);
        let poll = handler.as_mut().poll(context);
        keeper.0.gate.set(Gate::Undecided);
        poll
    });
    let in_time = match select(answer, pin!(actix_web::rt::time::sleep(patience))).await {
        Either::Left((response, _)) => Some(response),
        Either::Right(_) => None,
    };
    let Some(response) = in_time.transpose()? else {
        // This may be a deadlock: the handler waits for a task, and that task waits at the gate.
        // Closing the gate gives the task an empty body, so that both can go on.
        drop(keeper);
        return handler.await;
    };
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        keeper.1 = Gate::Open;
    }
    Ok(response)
}
