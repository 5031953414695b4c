//! Translates between actix-web's request and response types and those of `ash-server`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::pin::Pin;

use actix_web::dev::Payload;
use actix_web::error::PayloadError;
use actix_web::http::header::{HeaderMap, HeaderName, HeaderValue};
use actix_web::http::{StatusCode, Version};
use actix_web::web::Bytes;
use actix_web::{HttpMessage, HttpRequest, HttpResponse};
use ash_server::adapter::{Adapter, HeaderChange, Outcome, Reply, changes_after_verifying};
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

    fn authority(request: &HttpRequest) -> Option<&str> {
        request.uri().authority().map(|authority| authority.as_str())
    }

    fn peer(request: &HttpRequest) -> Option<IpAddr> {
        request.peer_addr().map(|peer| peer.ip())
    }

    fn shared_connection(request: &HttpRequest) -> Option<SocketAddr> {
        let unknown = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
        is_multiplexed(request).then(|| request.peer_addr().unwrap_or(unknown))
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

    fn replace_status(response: &mut HttpResponse, from: u16, to: u16) {
        if let Some(to) = StatusCode::from_u16(to).ok().filter(|_| response.status() == from) {
            *response.status_mut() = to;
        }
    }

    fn add_header(response: &mut HttpResponse, name: &'static str, value: &str) {
        add_if_absent(response.headers_mut(), name, value);
    }
}

pub(crate) fn is_multiplexed(request: &HttpRequest) -> bool {
    request.version() >= Version::HTTP_2
}

pub(crate) fn mark_verified<B>(response: &mut HttpResponse<B>) {
    let has_refusal = response.extensions().contains::<Refusal>();
    for change in changes_after_verifying(response.status().as_u16(), has_refusal) {
        match change {
            HeaderChange::Default(name, value) => {
                add_if_absent(response.headers_mut(), name, value)
            }
            HeaderChange::Remove(name) => drop(response.headers_mut().remove(name)),
        }
    }
}

fn add_if_absent(headers: &mut HeaderMap, name: &'static str, value: &str) {
    if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::from_str(value))
        && !headers.contains_key(&name)
    {
        headers.insert(name, value);
    }
}

pub(crate) fn into_payload(
    body: impl Stream<Item = Result<Bytes, PayloadError>> + 'static,
) -> Payload {
    let body: Pin<Box<dyn Stream<Item = _>>> = Box::pin(body);
    body.into()
}
