//! actix-web's requests and responses in the server's terms.

use std::net::IpAddr;
use std::pin::Pin;
use std::time::Duration;

use actix_web::dev::Payload;
use actix_web::error::PayloadError;
use actix_web::http::StatusCode;
use actix_web::web::Bytes;
use actix_web::{HttpMessage, HttpRequest, HttpResponse};
use ash_server::adapter::{Adapter, Buffered, Outcome, Reply};
use ash_server::{Refusal, Server};
use futures_util::Stream;

use crate::Ash;

impl Adapter for Ash {
    type Request = HttpRequest;
    type Response = HttpResponse;

    fn from_server(server: Server<Self>) -> Self {
        Self(server)
    }

    fn method(request: &HttpRequest) -> &str {
        request.method().as_str()
    }

    fn path_and_query(request: &HttpRequest) -> (&str, &str) {
        (request.uri().path(), request.query_string())
    }

    fn headers(request: &HttpRequest) -> impl Iterator<Item = (&str, &[u8])> {
        request.headers().iter().map(|(name, value)| (name.as_str(), value.as_bytes()))
    }

    fn peer(request: &HttpRequest) -> Option<IpAddr> {
        request.peer_addr().map(|peer| peer.ip())
    }

    fn outcome(request: &HttpRequest) -> Option<Outcome<Self>> {
        request.extensions().get().cloned()
    }

    fn respond(reply: Reply) -> HttpResponse {
        let status =
            StatusCode::from_u16(reply.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response = HttpResponse::build(status);
        for header in reply.headers {
            response.insert_header(header);
        }
        if let Some(reason) = reply.reason {
            response.reason(reason);
        }
        response.body(reply.body)
    }

    fn attach(refusal: Refusal, response: &mut HttpResponse) {
        response.extensions_mut().insert(refusal);
    }
}

pub(crate) fn into_payload(
    body: impl Stream<Item = Result<Bytes, PayloadError>> + 'static,
) -> Payload {
    let body: Pin<Box<dyn Stream<Item = _>>> = Box::pin(body);
    body.into()
}

/// Takes in the rest of a refused request if it is at hand, or actix-web would close the connection.
pub(crate) async fn discard(body: Buffered<Payload>) {
    body.discard(Duration::from_millis(10)).await;
}
