//! A context: what the client and the server both know before the request.

use std::fmt;
use std::str::FromStr;

use crate::limits::MAX_CONTEXT_ID_CHARS;
use crate::prove::random_hex;
use crate::{Binding, ChainHash, ClientSecret, Error, ErrorCode, Mode, Nonce, Result, Scope};

/// Permission to sign one request to one endpoint. The server issues it, and sends the client its
/// id and its secret [`Nonce`].
///
/// Whether it has a [scope](Self::scope) or a [previous proof](Self::after) decides the [kind of
/// proof](crate::ProofKind).
///
/// ```
/// use ash_core::{Body, Context, ProofKind, Request, Scope, Timestamp};
///
/// let context = Context::generate("POST /pay".parse()?)?.scope(Scope::new(["amount"])?);
/// let request = Request::new("POST", "/pay").body(Body::Json(br#"{"amount":5,"note":"hi"}"#));
/// assert_eq!(context.sign_checked(&request, Timestamp::now())?.kind(), ProofKind::Scoped);
/// # Ok::<(), ash_core::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Context {
    pub(crate) id: ContextId,
    pub(crate) nonce: Nonce,
    pub(crate) binding: Binding,
    pub(crate) mode: Mode,
    pub(crate) scope: Scope,
    pub(crate) scope_required: bool,
    pub(crate) null_gaps: bool,
    pub(crate) previous: Option<ChainHash>,
}

impl Context {
    /// A context that a server has issued.
    pub fn new(id: ContextId, nonce: Nonce, binding: Binding) -> Self {
        Self {
            id,
            nonce,
            binding,
            mode: Mode::default(),
            scope: Scope::default(),
            scope_required: false,
            null_gaps: false,
            previous: None,
        }
    }

    /// A context with a random id and nonce.
    pub fn generate(binding: Binding) -> Result<Self> {
        Ok(Self::new(ContextId::generate()?, Nonce::generate()?, binding))
    }

    /// Sets the [`Mode`], which decides what ambiguous requests the verifier and
    /// [`sign_checked`](Self::sign_checked) refuse.
    #[must_use]
    pub fn mode(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }

    /// Signs only these fields. The verifier also accepts a proof over the whole body.
    #[must_use]
    pub fn scope(self, scope: Scope) -> Self {
        Self { scope, scope_required: false, ..self }
    }

    /// Signs only these fields. The verifier refuses a proof over the whole body.
    #[must_use]
    pub fn required_scope(self, scope: Scope) -> Self {
        Self { scope_required: !scope.is_empty(), scope, ..self }
    }

    /// Changes how a scoped proof fills the array elements before a selected one: with `null`, as
    /// the upstream Node SDK does.
    ///
    /// By default, the element before `items[1].price` is signed as `{}`, as `ashcore` does. This
    /// crate's verifier accepts both, so you need this only for a server that does not.
    #[must_use]
    pub fn null_gaps(self) -> Self {
        Self { null_gaps: true, ..self }
    }

    /// Makes the request part of a chain: its proof also covers the proof of an earlier request.
    /// Get `previous` from [`Proof::chain_hash`](crate::Proof::chain_hash).
    #[must_use]
    pub fn after(self, previous: ChainHash) -> Self {
        Self { previous: Some(previous), ..self }
    }

    /// The context's id.
    pub fn id(&self) -> &ContextId {
        &self.id
    }

    /// The context's nonce.
    pub fn nonce(&self) -> &Nonce {
        &self.nonce
    }

    /// The endpoint that the context was issued for.
    pub fn binding(&self) -> &Binding {
        &self.binding
    }

    pub(crate) fn secret(&self) -> ClientSecret {
        ClientSecret::derive(&self.nonce, &self.id, &self.binding)
    }
}

/// Refuses a request whose context id differs from that of the context being checked.
pub(crate) fn check_id(issued: &ContextId, named: &ContextId) -> Result<()> {
    if issued != named {
        return Err(Error::new(ErrorCode::ContextNotFound, "the request names another context"));
    }
    Ok(())
}

/// Refuses a request whose endpoint differs from the one that the context was issued for.
pub(crate) fn check_endpoint(issued_for: &Binding, requested: &Binding) -> Result<()> {
    if issued_for == requested {
        return Ok(());
    }
    // The error names the part that differs but not its value, because a query can hold data that
    // should stay out of logs.
    let part = if issued_for.method() != requested.method() {
        "method"
    } else if issued_for.path() != requested.path() {
        "path"
    } else {
        "query"
    };
    Err(Error::new(
        ErrorCode::BindingMismatch,
        format!("the context was issued for another endpoint: the {part} differs"),
    ))
}

/// The id of a context: 1 to 256 ASCII letters, digits, `_`, `-` and `.`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ContextId(Box<str>);

impl ContextId {
    /// `ash_` and 128 bits from the system's random source.
    pub fn generate() -> Result<Self> {
        Ok(Self(["ash_", &random_hex::<16>()?].concat().into()))
    }

    /// The id as it is sent.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Skips validation, for an id that this crate has built from valid parts.
    pub(crate) fn from_valid(id: String) -> Self {
        debug_assert!(id.parse::<Self>().is_ok());
        Self(id.into())
    }
}

impl FromStr for ContextId {
    type Err = Error;

    fn from_str(id: &str) -> Result<Self> {
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() | matches!(byte, b'_' | b'-' | b'.');
        if !(1..=MAX_CONTEXT_ID_CHARS).contains(&id.len())
            || !id.bytes().fold(true, |all, byte| all & allowed(byte))
        {
            return Err(Error::invalid(format!(
                "a context id must be 1 to {MAX_CONTEXT_ID_CHARS} ASCII letters, digits, _, - or ."
            )));
        }
        Ok(Self(id.into()))
    }
}

impl fmt::Display for ContextId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
