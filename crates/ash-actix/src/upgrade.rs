//! Upgrade requests, such as a WebSocket's.
//!
//! They have no body, but actix-web gives the rest of the connection as their payload. Waiting for
//! its end would hang, and passing it on at once would let an ordinary handler read unproven
//! bytes as a body. So it is held back until the handler has agreed to the upgrade.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::{Poll, Waker};

use actix_web::dev::{Payload, Service, ServiceRequest, ServiceResponse};
use actix_web::http::{Method, StatusCode, Version, header};
use actix_web::{Error, HttpRequest};
use futures_util::{StreamExt, stream};

use crate::adapter::into_payload;

pub(crate) fn is_upgrade(request: &HttpRequest) -> bool {
    let headers = request.headers();
    request.version() <= Version::HTTP_11
        && (request.head().upgrade() || request.method() == Method::CONNECT)
        && !headers.contains_key(header::TRANSFER_ENCODING)
        && headers.get(header::CONTENT_LENGTH).is_none_or(|length| length == "0")
}

#[derive(Clone, Copy, Default)]
enum Gate {
    /// The handler itself is running, and sees the empty body that was proven.
    #[default]
    Closed,
    /// A task that the handler has spawned waits for its answer.
    Undecided,
    Open,
}

#[derive(Default)]
struct Shared {
    gate: Cell<Gate>,
    waiting: RefCell<Option<Waker>>,
}

/// Settles the gate also if the request is cancelled.
struct Keeper(Rc<Shared>, Gate);

impl Drop for Keeper {
    fn drop(&mut self) {
        self.0.gate.set(self.1);
        self.0.waiting.take().into_iter().for_each(Waker::wake);
    }
}

/// Calls `service`, and opens `connection` to it once it has switched protocols.
pub(crate) async fn call<B>(
    service: &impl Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error>,
    mut request: ServiceRequest,
    mut connection: Payload,
) -> Result<ServiceResponse<B>, Error> {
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
    let response = poll_fn(|context| {
        keeper.0.gate.set(Gate::Closed);
        let poll = handler.as_mut().poll(context);
        keeper.0.gate.set(Gate::Undecided);
        poll
    })
    .await?;
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        keeper.1 = Gate::Open;
    }
    Ok(response)
}
