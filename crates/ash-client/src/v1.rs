//! ASHv1, for servers that have not migrated.

use ash_core::v1::{Context, HeaderNames, TextNonce};
use ash_core::{ContextId, Mode};
use reqwest::Request;
use reqwest::header::{HeaderMap, HeaderName};
use serde::Deserialize;

use crate::Error;
use crate::request::{body, head, header_value};

/// An ASHv1 context as a server sends it. It deserializes from that JSON.
///
/// ```
/// use ash_client::{V1Context, V1HeaderNames};
/// use reqwest::{Method, Request};
///
/// let context: V1Context = serde_json::from_str(r#"{"contextId":"ctx-1","mode":"balanced"}"#)?;
/// let request = Request::new(Method::POST, "https://shop.example/old/pay".parse()?);
/// let headers = context.headers(&request, &V1HeaderNames::new("x-context", "x-proof"))?;
/// assert_eq!(headers["x-context"], "ctx-1");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Wire")]
pub struct V1Context {
    pub(crate) id: ContextId,
    nonce: Option<TextNonce>,
    mode: Option<Mode>,
}

impl V1Context {
    /// Signs a request without sending it, and returns the two ASHv1 headers to add.
    ///
    /// If the context names a mode, a request that the mode would refuse gives
    /// [`Error::Unsignable`].
    pub fn headers(&self, request: &Request, names: &HeaderNames) -> Result<HeaderMap, Error> {
        self.headers_with(&self.prove(request)?, names)
    }

    /// Adds the ASHv1 headers to a request, and returns its proof.
    pub(crate) fn sign(&self, request: &mut Request, names: &HeaderNames) -> Result<String, Error> {
        let proof = self.prove(request)?;
        request.headers_mut().extend(self.headers_with(&proof, names)?);
        Ok(proof)
    }

    fn prove(&self, request: &Request) -> Result<String, Error> {
        let request = head(request).query("").body(body(request)?);
        let (id, nonce, mode) =
            (self.id.clone(), self.nonce.clone(), self.mode.unwrap_or_default());
        let context = Context::with_text_nonce(id, nonce, &request.binding()?, mode)?;
        Ok(match self.mode {
            Some(_) => context.sign_checked(&request)?,
            None => context.sign(&request)?,
        })
    }

    fn headers_with(&self, proof: &str, names: &HeaderNames) -> Result<HeaderMap, Error> {
        let (id_name, proof_name) = parse_names(names)?;
        Ok(HeaderMap::from_iter([
            (id_name, header_value(self.id.as_str(), false)?),
            (proof_name, header_value(proof, true)?),
        ]))
    }
}

pub(crate) fn parse_names(names: &HeaderNames) -> Result<(HeaderName, HeaderName), Error> {
    match (names.context_id().parse(), names.proof().parse()) {
        (Ok(id), Ok(proof)) if id != proof => Ok((id, proof)),
        _ => Err(Error::unsignable("the ASHv1 headers need two different, valid HTTP names")),
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Wire {
    context_id: String,
    nonce: Option<String>,
    mode: Option<String>,
}

impl TryFrom<Wire> for V1Context {
    type Error = ash_core::Error;

    fn try_from(wire: Wire) -> Result<Self, ash_core::Error> {
        let nonce = wire.nonce.filter(|nonce| !nonce.is_empty());
        Ok(Self {
            id: wire.context_id.parse()?,
            nonce: nonce.map(|nonce| nonce.parse()).transpose()?,
            mode: wire.mode.map(|mode| mode.parse()).transpose()?,
        })
    }
}
