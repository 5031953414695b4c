//! What a caller can choose for one call.

use ash_core::{ContextId, Scope};

use crate::{IssuedContext, Receipt};

/// Options for one call, for [`Client::send_with`](crate::Client::send_with). With the middleware,
/// add them to the request as an extension.
///
/// A call with a scope, a given context or a previous request does not use a book.
///
/// ```no_run
/// use ash_client::{CallOptions, Client, Scope};
///
/// # async fn run(client: Client) -> Result<(), Box<dyn std::error::Error>> {
/// let options = CallOptions::new().scope(Scope::new(["amount", "currency"])?);
/// let order = serde_json::json!({ "amount": 5, "currency": "EUR", "note": "not covered" });
/// client.send_with(&options, client.http().post("https://shop.example/pay").json(&order)).await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug, Default)]
pub struct CallOptions {
    pub(crate) previous: Option<Receipt>,
    pub(crate) scope: Option<Scope>,
    pub(crate) context: Option<AnyContext>,
    pub(crate) is_idempotent: bool,
}

impl CallOptions {
    /// No options.
    pub fn new() -> Self {
        Self::default()
    }

    /// Declares that the call is idempotent: running the handler again has no further effect. That
    /// is so if, for example, the body has an idempotency key that the handler records in the same
    /// transaction as its work. Such a call survives a crash of the server.
    ///
    /// After a transient failure, the client retries for as long as
    /// [`settle_within`](crate::Client::settle_within) allows, even on a route whose answers the
    /// server does not keep. If the context is spent, expired or unknown, and no kept answer comes
    /// back, the client signs the call with a new context, up to four times. A response from the
    /// handler ends the call, whatever its status.
    ///
    /// If you combine this with [`context`](Self::context) or [`after`](Self::after), the call
    /// fails with [`Error::Unsignable`](crate::Error::Unsignable) and sends nothing.
    ///
    /// ```no_run
    /// # async fn run(client: ash_client::Client) -> Result<(), ash_client::Error> {
    /// let transfer = serde_json::json!({ "key": "invoice-1042", "to": "lee", "amount": 5 });
    /// let request = client.http().post("https://bank.example/api/transfers").json(&transfer);
    /// client.send_with(&ash_client::CallOptions::new().idempotent(), request).await?;
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn idempotent(self) -> Self {
        Self { is_idempotent: true, ..self }
    }

    /// Chains the call to an earlier one.
    #[must_use]
    pub fn after(self, previous: &Receipt) -> Self {
        Self { previous: Some(previous.clone()), ..self }
    }

    /// Signs only these fields, whatever scope the context names. A server built on the upstream
    /// SDKs does not name its scope in the context, so set it here.
    #[must_use]
    pub fn scope(self, scope: Scope) -> Self {
        Self { scope: Some(scope), ..self }
    }

    /// Signs with a context that you already have, such as one from
    /// [`Client::fetch_context`](crate::Client::fetch_context). If the server refuses it, the
    /// client does not fetch another.
    #[must_use]
    pub fn context(self, context: IssuedContext) -> Self {
        Self { context: Some(AnyContext::Current(context)), ..self }
    }

    /// Like [`context`](Self::context), for a client that signs with
    /// [ASHv1](crate::Client::weak_v1).
    #[cfg(feature = "v1")]
    #[must_use]
    pub fn v1_context(self, context: crate::V1Context) -> Self {
        Self { context: Some(AnyContext::V1(context)), ..self }
    }

    /// Whether the call may use a page of a book. A page cannot have a scope or continue a chain.
    pub(crate) fn allow_a_page(&self) -> bool {
        self.previous.is_none() && self.scope.is_none() && self.context.is_none()
    }
}

/// A context of either scheme.
#[derive(Clone, Debug)]
pub(crate) enum AnyContext {
    Current(IssuedContext),
    #[cfg(feature = "v1")]
    V1(crate::V1Context),
}

impl AnyContext {
    pub(crate) fn id(&self) -> &ContextId {
        match self {
            Self::Current(context) => &context.id,
            #[cfg(feature = "v1")]
            Self::V1(context) => &context.id,
        }
    }
}
