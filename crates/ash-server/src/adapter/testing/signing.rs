//! Signed requests for an application's own tests.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ash_core::{Body, Context, ErrorCode, Request};

use crate::adapter::Adapter;
use crate::adapter::server::Server;
use crate::draft::Draft;
use crate::response::Refusal;

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

/// A signed request without its body. An adapter's test helper converts it to the framework's
/// request.
#[derive(Debug)]
#[non_exhaustive]
pub struct SignedHead {
    /// The method.
    pub method: String,
    /// The path and query, as the application sees them.
    pub uri: String,
    /// The ASH headers and the content type.
    pub headers: Vec<(&'static str, String)>,
    /// The headers that were given to [`Draft::header`].
    pub bound_headers: Vec<(String, Vec<u8>)>,
    /// The peer address to give the request.
    pub peer: SocketAddr,
}

impl<A: Adapter> Server<A> {
    /// For adapters: issues a context and signs a request with it, as a client would.
    pub async fn sign_for_test(
        &self,
        mut draft: Draft,
        body: Body<'_>,
    ) -> Result<SignedHead, Refusal> {
        let peer = SocketAddr::new(*draft.address.get_or_insert(LOOPBACK), 0);
        let (binding, is_v1) = (draft.binding.clone(), draft.v1);
        let bound_headers = draft.headers.0.clone();
        let issued = self.issue(draft).await?;
        let nonce = issued.nonce.filter(|_| !is_v1);
        let nonce = nonce
            .ok_or_else(|| Refusal::new(ErrorCode::Internal, "the test helper has no ASHv1"))?;

        let mut context = Context::new(issued.id, nonce, binding.clone());
        if matches!(body, Body::Empty | Body::Json(_)) {
            context = context.scope(issued.scope);
        }
        if let Some(previous) = issued.previous {
            context = context.after(previous);
        }
        let request =
            Request::new(binding.method(), binding.path()).query(binding.query()).body(body);
        let mut headers: Vec<_> =
            context.sign(&request, self.0.state.now().into())?.headers().collect();
        headers.extend(body.content_type().map(|value| ("content-type", value.to_owned())));

        let path = self.0.state.routes.gateway.local_path(binding.path());
        let uri = match binding.query() {
            "" => path.into_owned(),
            query => format!("{path}?{query}"),
        };
        Ok(SignedHead { method: binding.method().to_owned(), uri, headers, bound_headers, peer })
    }
}
