//! Responding to a request whose body is still arriving.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::dev::Payload;
use actix_web::http::ConnectionType;
use actix_web::web::Bytes;
use actix_web::{HttpRequest, HttpResponse};
use ash_server::Server;
use ash_server::adapter::Buffered;
use futures_util::FutureExt;
use futures_util::future::{Fuse, FusedFuture, LocalBoxFuture};

use crate::Ash;
use crate::adapter::is_multiplexed;

/// Prepares a response that ASH made itself, such as a refusal. Any unread part of the request's
/// body is drained while the response is sent.
///
/// This function's future is large. The middleware boxes it, to keep its own future small.
pub(crate) async fn finish(
    server: &Server<Ash>,
    request: &HttpRequest,
    body: Buffered<Payload>,
    mut response: HttpResponse,
) -> HttpResponse {
    if server.is_shutting_down() {
        response.head_mut().set_connection_type(ConnectionType::Close);
    }
    let Some(leftover) = server.leftover(request, body).await else { return response };
    if is_multiplexed(request) {
        actix_web::rt::spawn(leftover.drain());
        return response;
    }
    response.head_mut().set_connection_type(ConnectionType::Close);
    let drain = leftover.drain().boxed_local().fuse();
    response.map_body(|_, body| OpenUntilDrained { body, drain }).map_into_boxed_body()
}

/// A response body that yields all of its bytes at once, but does not end until the request's body
/// is drained.
///
/// actix-web closes the connection soon after a response has ended, even if request data is unread.
/// The client does not notice the delay, because `Content-Length` tells it that the response is
/// complete.
struct OpenUntilDrained {
    body: BoxBody,
    drain: Fuse<LocalBoxFuture<'static, ()>>,
}

impl MessageBody for OpenUntilDrained {
    type Error = <BoxBody as MessageBody>::Error;

    fn size(&self) -> BodySize {
        self.body.size()
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Self::Error>>> {
        if let Some(chunk) = ready!(Pin::new(&mut self.body).poll_next(context)) {
            return Poll::Ready(Some(chunk));
        }
        // A body that has ended must not be polled again.
        self.body = BoxBody::new(());
        if !self.drain.is_terminated() {
            ready!(self.drain.poll_unpin(context));
        }
        Poll::Ready(None)
    }
}
