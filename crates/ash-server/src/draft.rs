//! A context before it is issued.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use ash_core::{Binding, ContextId, ErrorCode, Mode};
use serde::Serialize;

use crate::response::Refusal;

const MAX_METADATA_BYTES: usize = 64 * 1024;

/// Describes a context before it is issued. Pass one to `Ash::issue`, or change one in the
/// [`on_issue`](crate::Builder::on_issue) hook. Whatever it does not set comes from the server's
/// settings.
///
/// ```
/// use ash_core::Mode;
/// use std::time::Duration;
///
/// let draft = ash_server::Draft::new("POST", "/api/pay?invoice=7")?
///     .lifetime(Duration::from_secs(30))
///     .mode(Mode::Strict)
///     .metadata(&serde_json::json!({ "cart": 42 }))?;
/// assert_eq!(draft.binding().query(), "invoice=7");
/// # Ok::<(), ash_server::Refusal>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Draft {
    pub(crate) binding: Binding,
    pub(crate) lifetime: Option<Duration>,
    pub(crate) mode: Option<Mode>,
    pub(crate) metadata: Option<String>,
    pub(crate) user: Option<String>,
    pub(crate) address: Option<IpAddr>,
    pub(crate) headers: HeaderList,
    pub(crate) previous: Option<ContextId>,
    pub(crate) v1: bool,
    pub(crate) with_nonce: bool,
}

impl Draft {
    /// Starts a draft for a request with this method and path. The path may include a query. Give
    /// the path that the client will request, including any [public
    /// prefix](crate::Builder::public_prefix).
    pub fn new(method: &str, path_and_query: &str) -> Result<Self, Refusal> {
        Ok(Binding::from_url(method, path_and_query)?.into())
    }

    /// The method, path and query that the context is for.
    pub fn binding(&self) -> &Binding {
        &self.binding
    }

    /// Sets how long the context can be used, up to 30 days.
    pub fn lifetime(self, lifetime: Duration) -> Self {
        Self { lifetime: Some(lifetime), ..self }
    }

    /// Sets the [`Mode`], which decides how strictly ambiguous requests are refused.
    pub fn mode(self, mode: Mode) -> Self {
        Self { mode: Some(mode), ..self }
    }

    /// Attaches up to 64 KiB of JSON, which the handler gets from [`Facts::metadata`] and the
    /// client never sees.
    ///
    /// [`Facts::metadata`]: crate::Facts::metadata
    pub fn metadata(self, value: &(impl Serialize + ?Sized)) -> Result<Self, Refusal> {
        let json =
            serde_json::to_string(value).ok().filter(|json| json.len() <= MAX_METADATA_BYTES);
        let json = json.ok_or_else(|| {
            Refusal::new(ErrorCode::Internal, "a context's metadata must be JSON of at most 64 KiB")
        })?;
        Ok(Self { metadata: Some(json), ..self })
    }

    /// Records the user to whom the context is issued. Chains and routes under
    /// [`bind_user`](crate::Builder::bind_user) need it. The context route sets it for you.
    pub fn user(self, user: impl Into<String>) -> Self {
        Self { user: Some(user.into()), ..self }
    }

    /// Records the client's address, which routes under
    /// [`bind_address`](crate::Builder::bind_address) need. The context route sets it for you.
    pub fn address(self, address: IpAddr) -> Self {
        Self { address: Some(address.to_canonical()), ..self }
    }

    /// Records the value of a header that [`bind_headers`](crate::Builder::bind_headers) names. If
    /// you record no value for such a header, the signed request must not have it. The context
    /// route sets these for you.
    pub fn header(mut self, name: &str, value: impl Into<Vec<u8>>) -> Self {
        self.headers.0.push((name.to_ascii_lowercase(), value.into()));
        self
    }

    /// Makes the new context continue a chain: its request must follow the request that spent
    /// `previous`.
    pub fn after(self, previous: ContextId) -> Self {
        Self { previous: Some(previous), ..self }
    }

    /// Makes it an ASHv1 context. The server must [allow](crate::Builder::allow_weak_v1) that.
    #[cfg(feature = "v1")]
    pub fn v1(self) -> Self {
        Self { v1: true, with_nonce: true, ..self }
    }

    /// Makes it an ASHv1 context that has no secret at all. Strict mode refuses this.
    #[cfg(feature = "v1")]
    pub fn v1_without_nonce(self) -> Self {
        Self { v1: true, with_nonce: false, ..self }
    }
}

impl From<Binding> for Draft {
    fn from(binding: Binding) -> Self {
        Self {
            binding,
            lifetime: None,
            mode: None,
            metadata: None,
            user: None,
            address: None,
            headers: HeaderList::default(),
            previous: None,
            v1: false,
            with_nonce: true,
        }
    }
}

/// Headers, with lower-case names. Repeated headers stay in the order in which they were sent.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct HeaderList(pub(crate) Vec<(String, Vec<u8>)>);

/// Shows only the headers' names, because a value may be a credential.
impl fmt::Debug for HeaderList {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.iter().map(|(name, _)| name)).finish()
    }
}
