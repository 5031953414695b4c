//! The client's address, also from behind proxies.

use std::net::{IpAddr, SocketAddr};

use ash_core::ErrorCode;
use ipnet::{IpNet, Ipv6Net};

use crate::Refusal;
use crate::adapter::Adapter;

/// Whose `X-Forwarded-For` to believe.
#[derive(Debug, Default)]
pub(crate) struct Proxies {
    pub(crate) enabled: bool,
    /// If empty, the direct peer is trusted and no one else.
    pub(crate) trusted: Vec<IpNet>,
}

impl Proxies {
    /// Reads an address or a CIDR range.
    pub(crate) fn parse_entry(text: &str) -> Option<IpNet> {
        let text = text.trim();
        text.parse().ok().or_else(|| Some(text.parse::<IpAddr>().ok()?.to_canonical().into()))
    }

    pub(crate) fn client<A: Adapter>(&self, request: &A::Request) -> Result<IpAddr, Refusal> {
        let lines = A::headers(request).filter(|(name, _)| *name == "x-forwarded-for");
        self.resolve(A::peer(request), lines.map(|(_, value)| value))
    }

    fn resolve<'a>(
        &self,
        peer: Option<IpAddr>,
        forwarded_for: impl Iterator<Item = &'a [u8]>,
    ) -> Result<IpAddr, Refusal> {
        let mut client = peer.map(|peer| peer.to_canonical());
        if self.enabled && (self.trusted.is_empty() || client.is_some_and(|peer| self.trusts(peer)))
        {
            let lines: Vec<_> = forwarded_for.collect();
            for hop in lines.iter().rev().flat_map(|line| line.rsplit(|&byte| byte == b',')) {
                let address = *client.insert(parse_hop(hop).ok_or_else(|| {
                    Refusal::new(
                        ErrorCode::Validation,
                        "X-Forwarded-For has an entry that is not an address",
                    )
                })?);
                if !self.trusts(address) {
                    break;
                }
            }
        }
        client.ok_or_else(|| {
            Refusal::new(
                ErrorCode::Internal,
                "the server does not know the client's address, which the rate limit and address \
                 binding need; with axum, serve `into_make_service_with_connect_info::<SocketAddr>()`; \
                 on a Unix socket, use `trust_direct_proxy`",
            )
        })
    }

    fn trusts(&self, address: IpAddr) -> bool {
        self.trusted.iter().any(|range| range.contains(&address))
    }
}

/// Some proxies add a port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    let address = hop.parse().or_else(|_| hop.parse::<SocketAddr>().map(|socket| socket.ip()));
    address.ok().map(|address| address.to_canonical())
}

/// The rate limit's key. One IPv6 subscriber has a whole /64.
pub(crate) fn bucket(address: IpAddr) -> String {
    match address {
        IpAddr::V4(v4) => v4.to_string(),
        IpAddr::V6(v6) => Ipv6Net::new_assert(v6, 64).trunc().to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(trusted: Option<&[&str]>, peer: Option<&str>, lines: &[&str]) -> Result<String, u16> {
        let ranges =
            trusted.unwrap_or_default().iter().map(|entry| Proxies::parse_entry(entry).unwrap());
        Proxies { enabled: trusted.is_some(), trusted: ranges.collect() }
            .resolve(
                peer.map(|peer| peer.parse().unwrap()),
                lines.iter().map(|line| line.as_bytes()),
            )
            .map(|address| address.to_string())
            .map_err(|refusal| refusal.code().status())
    }

    #[test]
    fn the_header_counts_only_from_a_trusted_peer() {
        assert_eq!(client(None, Some("192.0.2.1"), &["198.51.100.7"]).unwrap(), "192.0.2.1");
        let proxies = Some(&["203.0.113.0/24"][..]);
        assert_eq!(client(proxies, Some("192.0.2.1"), &["198.51.100.7"]).unwrap(), "192.0.2.1");
        assert_eq!(client(proxies, None, &["198.51.100.7"]), Err(500));
    }

    #[test]
    fn the_client_is_the_rightmost_untrusted_entry() {
        let proxies = Some(&["203.0.113.0/24", "2001:db8::1"][..]);
        let lines = ["forged, 192.0.2.9", "198.51.100.7:4711, [2001:db8::1]:80", "203.0.113.8"];
        assert_eq!(client(proxies, Some("::ffff:203.0.113.1"), &lines).unwrap(), "198.51.100.7");
        assert_eq!(client(proxies, Some("203.0.113.1"), &["203.0.113.2"]).unwrap(), "203.0.113.2");
        assert_eq!(client(proxies, Some("203.0.113.1"), &["192.0.2.9, unknown"]), Err(485));
    }

    #[test]
    fn with_no_list_only_the_direct_peer_is_trusted() {
        assert_eq!(client(Some(&[]), None, &["192.0.2.9, 198.51.100.7"]).unwrap(), "198.51.100.7");
        assert_eq!(client(Some(&[]), Some("192.0.2.1"), &[]).unwrap(), "192.0.2.1");
    }
}
