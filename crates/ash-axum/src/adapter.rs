//! Translates between axum's request and response types and those of `ash-server`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ash_server::adapter::{
    Adapter, Buffered, HeaderChange, Outcome, Reply, changes_after_verifying,
};
use ash_server::{Refusal, Server};
use axum::body::{Body, BodyDataStream};
use axum::extract::connect_info::MockConnectInfo;
use axum::extract::{ConnectInfo, OriginalUri, Request};
use axum::http::request::Parts;
use axum::http::uri::Authority;
use axum::http::{HeaderValue, StatusCode, Version, header};
use axum::response::{IntoResponse, Response};
use hyper::ext::ReasonPhrase;

use crate::Ash;

impl Adapter for Ash {
    type Request = Parts;
    type Response = Response;

    fn from_server(server: Server<Self>) -> Self {
        Self(server)
    }

    fn method(request: &Parts) -> &str {
        request.method.as_str()
    }

    fn path_and_query(request: &Parts) -> (&str, &str) {
        let uri = request.extensions.get().map_or(&request.uri, |OriginalUri(uri)| uri);
        (uri.path(), uri.query().unwrap_or_default())
    }

    fn headers(request: &Parts) -> impl Iterator<Item = (&str, &[u8])> {
        request.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes()))
    }

    fn authority(request: &Parts) -> Option<&str> {
        request.uri.authority().map(Authority::as_str)
    }

    fn peer(request: &Parts) -> Option<IpAddr> {
        peer_socket(request).map(|socket| socket.ip())
    }

    fn shared_connection(request: &Parts) -> Option<SocketAddr> {
        let unknown = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
        is_multiplexed(request).then(|| peer_socket(request).unwrap_or(unknown))
    }

    fn outcome(request: &Parts) -> Option<Outcome<Self>> {
        request.extensions.get().cloned()
    }

    fn respond(reply: Reply) -> Response {
        let mut response = Response::builder().status(reply.status);
        for (name, value) in reply.headers {
            response = response.header(name, value);
        }
        if let Some(reason) = reply.reason {
            response = response.extension(ReasonPhrase::from_static(reason.as_bytes()));
        }
        let response = response.body(reply.body.into());
        response.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
    }

    fn attach(refusal: Refusal, response: &mut Response) {
        response.extensions_mut().insert(refusal);
    }

    fn replace_status(response: &mut Response, from: u16, to: u16) {
        if let Some(to) = StatusCode::from_u16(to).ok().filter(|_| response.status() == from) {
            *response.status_mut() = to;
        }
    }

    fn add_header(response: &mut Response, name: &'static str, value: &str) {
        if let Ok(value) = HeaderValue::from_str(value) {
            response.headers_mut().entry(name).or_insert(value);
        }
    }
}

fn peer_socket(request: &Parts) -> Option<SocketAddr> {
    let mock = || request.extensions.get().map(|MockConnectInfo(socket)| *socket);
    request.extensions.get().map(|ConnectInfo(socket)| *socket).or_else(mock)
}

fn is_multiplexed(request: &Parts) -> bool {
    request.version >= Version::HTTP_2
}

pub(crate) fn split(request: Request) -> (Parts, Buffered<BodyDataStream>) {
    let (parts, body) = request.into_parts();
    (parts, Buffered::new(body.into_data_stream()))
}

/// Rebuilds the request after verification, with its original body and with the outcome in its
/// extensions.
pub(crate) fn join(
    mut parts: Parts,
    body: Buffered<BodyDataStream>,
    outcome: Outcome<Ash>,
) -> Request {
    parts.extensions.insert(outcome);
    Request::from_parts(parts, body.complete().map_or_else(|| Body::from_stream(body), Body::from))
}

pub(crate) fn mark_verified(response: &mut Response) {
    let has_refusal = response.extensions().get::<Refusal>().is_some();
    for change in changes_after_verifying(response.status().as_u16(), has_refusal) {
        match change {
            HeaderChange::Default(name, value) => {
                response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
            }
            HeaderChange::Remove(name) => drop(response.headers_mut().remove(name)),
        }
    }
}

/// Prepares a response that ASH made itself, such as a refusal. Any unread part of the request's
/// body is drained while the response is sent.
///
/// This function's future is large. The middleware boxes it, to keep its own future small.
pub(crate) async fn finish(
    server: &Server<Ash>,
    parts: &Parts,
    body: Buffered<BodyDataStream>,
    mut response: Response,
) -> Response {
    let leftover = server.leftover(parts, body).await;
    if (leftover.is_some() || server.is_shutting_down()) && !is_multiplexed(parts) {
        response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    }
    if let Some(leftover) = leftover {
        tokio::spawn(leftover.drain());
    }
    response
}
