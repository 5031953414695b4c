//! A request's method, URL, headers and sender, independent of the web framework.

pub(crate) mod address;
pub(crate) mod bound_headers;

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use ash_core::headers::CONTEXT_ID;

use crate::draft::{Draft, HeaderList};
use crate::response::Refusal;
use crate::response::report::LoggedRequest;

/// A request without its body. It also gives access to the application's hooks for that request.
pub(crate) trait Incoming {
    fn method(&self) -> &str;

    /// The path and query, as the application received them.
    fn path_and_query(&self) -> (&str, &str);

    /// All headers, with lower-case names.
    fn headers(&self) -> impl Iterator<Item = (&str, &[u8])>;

    /// The host and port in the request's target.
    fn authority(&self) -> Option<&str>;

    /// The IP address of the connection's peer, which may be a proxy.
    fn peer(&self) -> Option<IpAddr>;

    /// Identifies the request's connection if it is multiplexed, as in HTTP/2.
    fn shared_connection(&self) -> Option<SocketAddr>;

    /// Calls the application's `user` hook.
    fn user(&self) -> Option<String>;

    /// Calls the application's `rate_limit_key` hook.
    fn rate_limit_key(&self) -> Option<String>;

    /// Passes a draft through the application's `on_issue` hook.
    fn on_issue(&self, draft: Draft) -> Result<Draft, Refusal>;

    /// The first header of this lower-case name.
    fn header(&self, name: &str) -> Option<&[u8]> {
        self.headers().find(|(known, _)| *known == name).map(|(_, value)| value)
    }

    /// The headers that have one of these names. Over HTTP/2, the authority stands for `Host`.
    fn headers_named(&self, names: &BTreeSet<String>) -> HeaderList {
        if names.is_empty() {
            return HeaderList::default();
        }
        let authority = self.authority().filter(|_| self.header("host").is_none());
        let all = self.headers().chain(authority.map(|host| ("host", host.as_bytes())));
        let named = all.filter(|(name, _)| names.contains(*name));
        HeaderList(named.map(|(name, value)| (name.to_owned(), value.to_vec())).collect())
    }

    /// The parts of the request that are safe to log.
    fn logged(&self) -> LoggedRequest<'_> {
        let context_id = self.header(CONTEXT_ID).and_then(|id| str::from_utf8(id).ok());
        LoggedRequest { method: self.method(), path: self.path_and_query().0, context_id }
    }

    /// The body's length, as `Content-Length` declares it.
    fn declared_length(&self) -> Option<usize> {
        str::from_utf8(self.header("content-length")?).ok()?.parse().ok()
    }
}
