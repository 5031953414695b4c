//! A context from a server, and the headers that it gives a request.

use ash_core::{
    Body, BodyKind, Context, ContextId, Mode, Nonce, Proof, Request, Scope, Timestamp, headers,
};
use reqwest::header::{HeaderMap, HeaderValue};
use serde::Deserialize;

use crate::Error;

/// A context as a server sends it. It deserializes from that JSON.
///
/// ```
/// use ash_client::{IssuedContext, Timestamp};
/// use reqwest::{Method, Request};
///
/// let issued = r#"{"contextId":"ash_1","nonce":"0123456789abcdef0123456789abcdef"}"#;
/// let context: IssuedContext = serde_json::from_str(issued)?;
/// let request = Request::new(Method::GET, "https://shop.example/api/me".parse()?);
///
/// let (headers, _receipt) = context.headers(&request, Timestamp::now())?;
/// assert_eq!(headers["x-ash-context-id"], "ash_1");
/// assert!(!headers.contains_key("x-ash-nonce"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Wire")]
pub struct IssuedContext {
    id: ContextId,
    nonce: Nonce,
    pub(crate) mode: Mode,
    scope: Scope,
    pub(crate) previous: Option<Proof>,
    pub(crate) sends_nonce: bool,
}

impl IssuedContext {
    /// Signs as a continuation of the request that the context was issued to follow.
    #[must_use]
    pub fn after(self, previous: &Receipt) -> Self {
        Self { previous: Some(previous.proof), ..self }
    }

    /// Adds `x-ash-nonce`. See [`Client::for_upstream_server`](crate::Client::for_upstream_server).
    #[must_use]
    pub fn for_upstream_server(self) -> Self {
        Self { sends_nonce: true, ..self }
    }

    /// The ASH headers for a finished request, and the receipt for chaining another to it.
    pub fn headers(
        &self,
        request: &reqwest::Request,
        now: Timestamp,
    ) -> Result<(HeaderMap, Receipt), Error> {
        let (head, body) = (head(request), body(request)?);
        let mut context = Context::new(self.id.clone(), self.nonce.clone(), head.binding()?);
        // A scope selects from a JSON object. Anything else is signed whole.
        let is_object = |json: &[u8]| json.trim_ascii_start().starts_with(b"{");
        if matches!(body, Body::Empty) || matches!(body, Body::Json(json) if is_object(json)) {
            context = context.scope(self.scope.clone());
        }
        if let Some(previous) = &self.previous {
            context = context.after(previous.chain_hash());
        }
        let signature = context.sign(&head.body(body), now)?;

        let nonce = self.sends_nonce.then(|| (headers::NONCE, self.nonce.expose().to_owned()));
        let mut map = HeaderMap::new();
        for (name, value) in signature.headers().chain(nonce) {
            let mut value = HeaderValue::try_from(value)
                .map_err(|_| Error::unsignable("a header is not valid HTTP"))?;
            value.set_sensitive(matches!(name, headers::NONCE | headers::PROOF));
            map.insert(name, value);
        }
        Ok((map, Receipt::new(self.id.clone(), signature.proof())))
    }
}

pub(crate) fn head(request: &reqwest::Request) -> Request<'_> {
    let url = request.url();
    Request::new(request.method().as_str(), url.path()).query(url.query().unwrap_or_default())
}

pub(crate) fn body(request: &reqwest::Request) -> Result<Body<'_>, Error> {
    match request.body().map(reqwest::Body::as_bytes) {
        None | Some(Some([])) => Ok(Body::Empty),
        Some(Some(bytes)) => Ok(BodyKind::from_headers(request.headers())?.with(bytes)),
        Some(None) => Err(streamed()),
    }
}

pub(crate) fn streamed() -> Error {
    Error::unsignable("a streamed body cannot be signed; give it as bytes")
}

/// The binding and expiry are not needed: the server checks both.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Wire {
    context_id: String,
    nonce: String,
    mode: Option<String>,
    scope: Option<Vec<String>>,
}

impl TryFrom<Wire> for IssuedContext {
    type Error = ash_core::Error;

    fn try_from(wire: Wire) -> Result<Self, ash_core::Error> {
        Ok(Self {
            id: wire.context_id.parse()?,
            nonce: wire.nonce.parse()?,
            mode: wire.mode.and_then(|mode| mode.parse().ok()).unwrap_or_default(),
            scope: Scope::new(wire.scope.unwrap_or_default())?,
            previous: None,
            sends_nonce: false,
        })
    }
}

/// What it takes to chain a request to an earlier one.
#[derive(Clone, Debug)]
pub struct Receipt {
    context_id: ContextId,
    proof: Proof,
}

impl Receipt {
    /// A receipt from its parts, for a chain that outlives the process.
    pub fn new(context_id: ContextId, proof: Proof) -> Self {
        Self { context_id, proof }
    }

    /// The receipt of a response that came through a [`Client`](crate::Client).
    pub fn of(response: &reqwest::Response) -> Option<&Self> {
        response.extensions().get()
    }

    /// The context that the request spent.
    pub fn context_id(&self) -> &ContextId {
        &self.context_id
    }

    /// The request's proof.
    pub fn proof(&self) -> Proof {
        self.proof
    }
}
