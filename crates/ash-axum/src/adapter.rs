//! axum's requests and responses in the server's terms.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ash_server::adapter::{Adapter, Buffered, Outcome, Reply};
use ash_server::{Refusal, Server};
use axum::body::{Body, BodyDataStream};
use axum::extract::connect_info::MockConnectInfo;
use axum::extract::{ConnectInfo, OriginalUri, Request};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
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

    fn peer(request: &Parts) -> Option<IpAddr> {
        let mock =
            || request.extensions.get::<MockConnectInfo<SocketAddr>>().map(|info| info.0.ip());
        request.extensions.get::<ConnectInfo<SocketAddr>>().map(|info| info.ip()).or_else(mock)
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
}

pub(crate) fn split(request: Request) -> (Parts, Buffered<BodyDataStream>) {
    let (parts, body) = request.into_parts();
    (parts, Buffered::new(body.into_data_stream()))
}

/// The request again, with its outcome and its body as sent.
pub(crate) fn join(
    mut parts: Parts,
    body: Buffered<BodyDataStream>,
    outcome: Outcome<Ash>,
) -> Request {
    parts.extensions.insert(outcome);
    Request::from_parts(parts, body.complete().map_or_else(|| Body::from_stream(body), Body::from))
}

/// Lets a refused client finish sending. Closing with data unread would reset the connection, and
/// lose the refusal. A client that awaits `100 Continue` has not begun.
pub(crate) fn discard(parts: &Parts, body: Buffered<BodyDataStream>) {
    if body.complete().is_none() && !parts.headers.contains_key(header::EXPECT) {
        tokio::spawn(body.discard(Duration::from_secs(2)));
    }
}
