//! A context from a server, and the headers that it gives a request.

use ash_core::answer::AnswerKey;
use ash_core::{
    Body, Context, ContextId, ErrorCode, Mode, Nonce, Proof, Scope, Seen, Signature, Timestamp,
    headers,
};
use reqwest::Request;
use reqwest::header::HeaderMap;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::request::{body, head, header_value};
use crate::{Error, Receipt};

/// A context that a server has issued. It deserializes from the context route's JSON, and
/// serializes to the same format.
///
/// [`Client`](crate::Client) handles contexts for you. Use this type to save a context for later,
/// or to sign a request that you send yourself.
///
/// The JSON contains the secret nonce, so store it as a secret. It does not record
/// [`after`](Self::after), [`for_upstream_server`](Self::for_upstream_server) or
/// [`null_gaps`](Self::null_gaps).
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
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(try_from = "Wire", into = "Wire")]
pub struct IssuedContext {
    pub(crate) id: ContextId,
    nonce: Nonce,
    /// `None` if the server named no mode. Upstream's servers never name one.
    pub(crate) mode: Option<Mode>,
    binding: Option<String>,
    keeps_answer: bool,
    scope: Scope,
    previous: Option<Proof>,
    sends_nonce: bool,
    null_gaps: bool,
}

impl IssuedContext {
    pub(crate) fn new(id: ContextId, nonce: Nonce, mode: Option<Mode>, keeps_answer: bool) -> Self {
        Self {
            id,
            nonce,
            mode,
            binding: None,
            keeps_answer,
            scope: Scope::default(),
            previous: None,
            sends_nonce: false,
            null_gaps: false,
        }
    }

    /// Chains the request to an earlier one. The context must have been issued to follow that
    /// request.
    #[must_use]
    pub fn after(self, previous: &Receipt) -> Self {
        Self { previous: Some(previous.proof()), ..self }
    }

    /// Signs only these fields, whatever scope the server named.
    #[must_use]
    pub fn scope(self, scope: Scope) -> Self {
        Self { scope, ..self }
    }

    /// Adds `x-ash-nonce`. See [`Client::for_upstream_server`](crate::Client::for_upstream_server).
    #[must_use]
    pub fn for_upstream_server(self) -> Self {
        Self { sends_nonce: true, ..self }
    }

    /// Fills the gaps in a scope's arrays with `null`. See
    /// [`Client::null_gaps`](crate::Client::null_gaps).
    #[must_use]
    pub fn null_gaps(self) -> Self {
        Self { null_gaps: true, ..self }
    }

    /// Signs a request without sending it. Returns the ASH headers to add, and a receipt for
    /// chaining a later request. Do not change the request's method, URL or body afterwards.
    ///
    /// If the context names a mode, a request that the mode would refuse gives
    /// [`Error::Unsignable`].
    pub fn headers(
        &self,
        request: &Request,
        now: Timestamp,
    ) -> Result<(HeaderMap, Receipt), Error> {
        self.sign(request, now).map(|signing| (signing.headers, signing.receipt))
    }

    pub(crate) fn sign(&self, request: &Request, now: Timestamp) -> Result<Signing, Error> {
        if self.sends_nonce && self.mode == Some(Mode::Strict) {
            let message = "strict mode refuses x-ash-nonce, since whoever sees the nonce can sign; \
                           do not call this server as an upstream one";
            return Err(ash_core::Error::new(ErrorCode::ModeViolation, message).into());
        }
        let (head, body) = (head(request), body(request)?);
        let mut context = Context::new(self.id.clone(), self.nonce.clone(), head.binding()?);
        // A scope selects from a JSON object. Anything else is signed whole.
        let is_object = |json: &[u8]| json.trim_ascii_start().starts_with(b"{");
        if matches!(body, Body::Empty) || matches!(body, Body::Json(json) if is_object(json)) {
            context = context.scope(self.scope.clone());
        }
        if self.null_gaps {
            context = context.null_gaps();
        }
        if let Some(previous) = &self.previous {
            context = context.after(previous.chain_hash());
        }
        let signature = match self.mode {
            Some(mode) => {
                context = context.mode(mode);
                context.sign_checked(&head.body(body), now)?
            }
            None => context.sign(&head.body(body), now)?,
        };

        let nonce = self.sends_nonce.then(|| (headers::NONCE, self.nonce.expose().to_owned()));
        let mut map = HeaderMap::new();
        for (name, value) in signature.headers().chain(nonce) {
            let is_secret = matches!(name, headers::NONCE | headers::PROOF);
            map.insert(name, header_value(&value, is_secret)?);
        }
        let receipt = Receipt::new(self.id.clone(), signature.proof());
        Ok(Signing { headers: map, receipt, context, signature })
    }

    /// Whether the server named the context's binding, and the request matches it without
    /// respelling.
    pub(crate) fn fits(&self, request: &Request) -> bool {
        self.binding.as_ref().is_some_and(|issued| {
            head(request).binding().is_ok_and(|binding| binding.as_str() == issued)
        })
    }

    /// Whether the server has announced that it keeps the answer to this request.
    pub(crate) fn keeps_answer_to(&self, request: &Request) -> bool {
        self.keeps_answer && !self.sends_nonce && (self.binding.is_none() || self.fits(request))
    }
}

/// The result of signing one request with a context.
pub(crate) struct Signing {
    pub(crate) headers: HeaderMap,
    pub(crate) receipt: Receipt,
    context: Context,
    signature: Signature,
}

impl Signing {
    /// What the server sees of the request if nothing changes on the way.
    pub(crate) fn seen(&self) -> Seen {
        Seen::new(self.context.binding(), Some(self.signature.body_hash()))
    }

    pub(crate) fn answer_key(&self) -> AnswerKey {
        AnswerKey::for_signature(&self.context, &self.signature)
    }
}

/// A context's JSON. The expiry is ignored, because the server checks it, and because servers write
/// it in different units.
#[derive(Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
struct Wire {
    context_id: String,
    nonce: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    mode: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    scope: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Value::is_null")]
    binding: Value,
    #[serde(default)]
    keeps_answer: Value,
}

impl TryFrom<Wire> for IssuedContext {
    type Error = ash_core::Error;

    fn try_from(wire: Wire) -> Result<Self, ash_core::Error> {
        let mode = wire.mode.and_then(|mode| mode.parse().ok());
        Ok(Self {
            scope: Scope::new(wire.scope.unwrap_or_default())?,
            binding: wire.binding.as_str().map(str::to_owned),
            ..Self::new(
                wire.context_id.parse()?,
                wire.nonce.parse()?,
                mode,
                wire.keeps_answer == true,
            )
        })
    }
}

impl From<IssuedContext> for Wire {
    fn from(context: IssuedContext) -> Self {
        let scope = Some(&context.scope).filter(|scope| !scope.is_empty());
        Self {
            context_id: context.id.as_str().to_owned(),
            nonce: context.nonce.expose().to_owned(),
            mode: context.mode.map(|mode| mode.as_str().to_owned()),
            scope: scope.map(|scope| scope.fields().map(str::to_owned).collect()),
            binding: context.binding.into(),
            keeps_answer: context.keeps_answer.into(),
        }
    }
}
