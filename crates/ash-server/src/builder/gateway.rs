//! The options for a server behind a proxy or gateway.

use ash_core::Binding;

use super::Builder;
use crate::adapter::Adapter;
use crate::request::address::Proxies;
use crate::request::bound_headers::is_header_name;
use crate::response::Statuses;

/// # Proxies and gateways
///
/// The patterns of other options may include the public prefix, the added prefix, or neither.
impl<A: Adapter> Builder<A> {
    /// Sets the prefix that a proxy strips from the path, such as `/v1`. The client signs
    /// `/v1/orders`, and the application receives `/orders`.
    pub fn public_prefix(self, prefix: &str) -> Self {
        self.set_public_prefixes("public_prefix", [prefix])
    }

    /// Like [`public_prefix`](Self::public_prefix), for a server that clients reach under several
    /// prefixes. Use `/` for clients that connect directly. If a client's path starts with more
    /// than one of the prefixes, the longest applies.
    ///
    /// ```
    /// # fn example<A: ash_server::adapter::Adapter>(builder: ash_server::Builder<A>) {
    /// let builder = builder.public_prefixes(["/v1", "/"]);
    /// # }
    /// ```
    pub fn public_prefixes(self, prefixes: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.set_public_prefixes("public_prefixes", prefixes)
    }

    /// Sets the prefix that a gateway adds to the path, such as `/api`. The client signs `/orders`,
    /// and the application receives `/api/orders`.
    ///
    /// The gateway adds the prefix to the context route's path too, so set
    /// [`context_path`](Self::context_path) to match. If other clients connect directly, pass both
    /// `/` and this prefix to [`public_prefixes`](Self::public_prefixes).
    pub fn added_prefix(mut self, prefix: &str) -> Self {
        let normal = normalize(prefix);
        let is_valid = normal.is_some();
        self.routes.gateway.added_prefix = normal.unwrap_or_default();
        self.check(is_valid, "added_prefix", "a path, such as /api")
    }

    /// Reads a `+` in a query as a space, as web frameworks do. Use it behind a gateway that
    /// rewrites `%20` as `+`, which would otherwise invalidate the client's proof.
    pub fn plus_is_space(mut self) -> Self {
        self.routes.gateway.plus_is_space = true;
        self
    }

    /// Sends refusals with standard HTTP statuses, for gateways and monitoring that do not know
    /// ASH's own (450 and up). A replay gets 409, malformed input gets 400, and ASH's other
    /// statuses become 403.
    ///
    /// The JSON body and the `x-ash-error` header do not change. A response from
    /// [`on_refusal`](Self::on_refusal) is mapped in the same way if it uses the refusal's ASH
    /// status.
    pub fn standard_statuses(mut self) -> Self {
        self.settings.statuses = Statuses::Standard;
        self
    }

    /// Takes the client's address from the last `X-Forwarded-For` entry, whoever the peer is.
    /// Use it only if nothing but the proxy can reach the server.
    pub fn trust_direct_proxy(mut self) -> Self {
        (self.settings.proxies.enabled, self.settings.proxies.trusted) = (true, Vec::new());
        self
    }

    /// Trusts `X-Forwarded-For` from proxies at these addresses and CIDR ranges. The client's
    /// address is the right-most entry that is not a trusted proxy.
    pub fn trusted_proxies(mut self, proxies: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let parsed: Option<Vec<_>> =
            proxies.into_iter().map(|entry| Proxies::parse_list(entry.as_ref())).collect();
        let is_valid = parsed.is_some();
        let trusted = parsed.unwrap_or_default().concat();
        (self.settings.proxies.enabled, self.settings.proxies.trusted) =
            (!trusted.is_empty(), trusted);
        self.check(is_valid, "trusted_proxies", "IP addresses or CIDR ranges")
    }

    /// Names the header in which a [trusted proxy](Self::trusted_proxies) gives the client's
    /// address, such as `X-Real-IP`, `CF-Connecting-IP` or `Forwarded`. `X-Forwarded-For` is then
    /// ignored. The proxy must replace the header or append to it, or a client could forge it.
    pub fn client_address_header(mut self, name: &str) -> Self {
        let name = name.trim().to_ascii_lowercase();
        let is_valid = is_header_name(&name);
        self.settings.proxies.header = name;
        self.check(is_valid, "client_address_header", "the name of one header, such as X-Real-IP")
    }

    fn set_public_prefixes(
        mut self,
        option: &'static str,
        prefixes: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Self {
        let normal: Option<Vec<_>> =
            prefixes.into_iter().map(|prefix| normalize(prefix.as_ref())).collect();
        let is_valid = normal.is_some();
        self.routes.gateway.public_prefixes =
            normal.filter(|list| !list.is_empty()).unwrap_or_else(|| vec![String::new()]);
        self.check(is_valid, option, "a path, such as /v1")
    }
}

/// Normalizes a prefix as a signed path is normalized. Both `/` and the empty string mean no
/// prefix.
fn normalize(prefix: &str) -> Option<String> {
    if prefix.is_empty() {
        return Some(String::new());
    }
    let binding = Binding::new("GET", prefix, "").ok()?;
    Some(binding.path().trim_end_matches('/').to_owned())
}
