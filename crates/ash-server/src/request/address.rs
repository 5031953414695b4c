//! Finds the client's IP address, including behind reverse proxies.

use std::net::IpAddr;
use std::sync::Once;

use ash_core::ErrorCode;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::Incoming;
use crate::response::Refusal;
use crate::response::report::doubtful_option;

const FORWARDED_FOR: &str = "x-forwarded-for";
/// The headers in which proxies are known to give the client's address.
const USUAL_HEADERS: [&str; 6] = [
    FORWARDED_FOR,
    "forwarded",
    "x-real-ip",
    "cf-connecting-ip",
    "true-client-ip",
    "fly-client-ip",
];

/// Which proxies are trusted to report the client's address, and in which header.
#[derive(Debug)]
pub(crate) struct Proxies {
    pub(crate) enabled: bool,
    /// The trusted proxies. If this is empty and `enabled` is set, only the direct peer is trusted.
    pub(crate) trusted: Vec<IpNet>,
    /// The name of the header with the client's address, in lower case.
    pub(crate) header: String,
    warned_of_missing_header: Once,
}

impl Default for Proxies {
    fn default() -> Self {
        Self {
            enabled: false,
            trusted: Vec::new(),
            header: FORWARDED_FOR.to_owned(),
            warned_of_missing_header: Once::new(),
        }
    }
}

impl Proxies {
    /// Parses a list of addresses and CIDR ranges. Entries may be separated by commas, semicolons
    /// or spaces, and may have quotes or brackets around them.
    pub(crate) fn parse_list(text: &str) -> Option<Vec<IpNet>> {
        let is_punctuation = |c: char| c.is_whitespace() || ",;\"'[]".contains(c);
        text.split(is_punctuation).filter(|entry| !entry.is_empty()).map(parse_range).collect()
    }

    /// Warns if `client_address_header` is set although no proxy is trusted.
    pub(crate) fn check_header_is_used(&self) {
        if !self.enabled && self.header != FORWARDED_FOR {
            doubtful_option(
                "`client_address_header` has no effect until a proxy is trusted; add \
                 `trusted_proxies`, or set ASH_TRUST_PROXY=true",
            );
        }
    }

    pub(crate) fn client(&self, request: &impl Incoming) -> Result<IpAddr, Refusal> {
        if self.is_from_proxy(request.peer()) && request.header(&self.header).is_none() {
            self.warned_of_missing_header.call_once(|| self.warn_of_missing_header(request));
        }
        let lines = request.headers().filter(|(name, _)| *name == self.header);
        self.resolve(request.peer(), lines.map(|(_, value)| value))
    }

    fn warn_of_missing_header(&self, request: &impl Incoming) {
        let cure = match USUAL_HEADERS.iter().find(|name| request.header(name).is_some()) {
            Some(sent) => format!("if the proxy sets {sent}, name that in `client_address_header`"),
            None => "make the proxy set it, or name its header in `client_address_header`".into(),
        };
        doubtful_option(&format!(
            "a trusted proxy sent no {}, so all of its clients have its address, for the rate \
             limit and for `bind_address`; {cure}",
            self.header
        ));
    }

    fn is_from_proxy(&self, peer: Option<IpAddr>) -> bool {
        self.enabled
            && (self.trusted.is_empty()
                || peer.is_some_and(|peer| self.trusts(peer.to_canonical())))
    }

    fn resolve<'a>(
        &self,
        peer: Option<IpAddr>,
        forwarded_for: impl Iterator<Item = &'a [u8]>,
    ) -> Result<IpAddr, Refusal> {
        let mut client = peer.map(|peer| peer.to_canonical());
        if self.is_from_proxy(peer) {
            let lines: Vec<_> = forwarded_for.collect();
            for hop in lines.iter().rev().flat_map(|line| line.rsplit(|&byte| byte == b',')) {
                let address = *client.insert(parse_hop(hop).ok_or_else(|| {
                    let header = match self.header.as_str() {
                        FORWARDED_FOR => "X-Forwarded-For",
                        named => named,
                    };
                    let message = format!("{header} has an entry that is not an address");
                    Refusal::new(ErrorCode::Validation, message)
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

/// Parses an address or a CIDR range. An IPv4-mapped IPv6 range is converted to IPv4, because peer
/// addresses are converted in the same way before they are compared.
fn parse_range(text: &str) -> Option<IpNet> {
    let range = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok()?;
    let as_v4 = match range {
        IpNet::V6(v6) => v6.addr().to_ipv4_mapped().zip(v6.prefix_len().checked_sub(96)),
        IpNet::V4(_) => None,
    };
    match as_v4 {
        Some((address, length)) => Ipv4Net::new(address, length).ok().map(IpNet::V4),
        None => Some(range),
    }
}

/// Reads one entry of the header. Proxies differ in what they put around the address: quotes,
/// brackets, a zone such as `%eth0`, a port, or the `for=` of the `Forwarded` header.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    let mut parameters = hop.split(';').filter_map(|parameter| parameter.trim().split_once('='));
    let hop = parameters.find(|(key, _)| key.eq_ignore_ascii_case("for")).map_or(hop, |(_, of)| of);
    let hop = hop.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(hop);
    let host = match hop.rsplit_once(':') {
        // Strip the port. An IPv6 address without brackets has none, though it has colons.
        Some((host, port)) if host.ends_with(']') || !host.contains(':') => {
            port.parse::<u16>().ok().map(|_| host)?
        }
        _ => hop,
    };
    let host = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(host);
    let address = match host.split_once('%') {
        Some((address, _zone)) => IpAddr::V6(address.parse().ok()?),
        None => host.parse().ok()?,
    };
    Some(address.to_canonical())
}

/// The range of addresses that counts as one caller. For IPv6 that is a /64, because one subscriber
/// usually has all of it.
pub(crate) fn subscriber(address: IpAddr) -> IpNet {
    match address {
        IpAddr::V4(_) => address.into(),
        IpAddr::V6(v6) => Ipv6Net::new_assert(v6, 64).trunc().into(),
    }
}

/// The key under which the rate limit counts this address.
pub(crate) fn bucket(address: IpAddr) -> String {
    match subscriber(address) {
        IpNet::V4(one) => one.addr().to_string(),
        IpNet::V6(range) => range.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(trusted: Option<&[&str]>, peer: Option<&str>, lines: &[&str]) -> Result<String, u16> {
        let ranges = Proxies::parse_list(&trusted.unwrap_or_default().join(",")).unwrap();
        Proxies { enabled: trusted.is_some(), trusted: ranges, ..Proxies::default() }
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
    fn an_entry_may_have_quotes_brackets_a_zone_and_a_port() {
        let read = |entry| client(Some(&[]), None, &[entry]);
        for entry in [
            "fe80::1",
            "[fe80::1]",
            "[fe80::1]:443",
            "fe80::1%eth0",
            "[fe80::1%25en0]",
            "\"[FE80::1%7]:443\"",
        ] {
            assert_eq!(read(entry).unwrap(), "fe80::1", "{entry}");
        }
        for entry in ["192.0.2.1:80", "\"192.0.2.1\"", "[::ffff:192.0.2.1]"] {
            assert_eq!(read(entry).unwrap(), "192.0.2.1", "{entry}");
        }
        for entry in ["", "[fe80::1", "fe80::1]", "[fe80::1]:x", "192.0.2.1:", "192.0.2.1%a", "\""]
        {
            assert_eq!(read(entry), Err(485), "{entry}");
        }
    }

    #[test]
    fn an_entry_of_the_forwarded_header_names_its_address_with_for() {
        let read = |line| client(Some(&[]), None, &[line]);
        assert_eq!(
            read("for=192.0.2.9, by=192.0.2.2; For=192.0.2.1;proto=https").unwrap(),
            "192.0.2.1"
        );
        assert_eq!(read("for=\"[2001:db8::1]:4711\"").unwrap(), "2001:db8::1");
        assert_eq!([read("by=192.0.2.2"), read("for=_hidden")], [Err(485), Err(485)]);
    }

    #[test]
    fn a_list_is_read_as_people_type_it() {
        let meant = Proxies::parse_list("127.0.0.0/8,::1/128").unwrap();
        assert_eq!(meant.len(), 2);
        for typed in [
            "127.0.0.0/8,::1,",
            "\"127.0.0.0/8, ::1\"",
            "'127.0.0.0/8' '::1'",
            "127.0.0.0/8\u{a0}[::1]\r\n",
            "[\"127.0.0.0/8\";\"::1\"]",
            "::ffff:127.0.0.0/104 ::1",
            "::FFFF:7f00:0/104,,::1",
        ] {
            assert_eq!(Proxies::parse_list(typed).as_ref(), Some(&meant), "{typed}");
        }
        for wrong in ["proxy.example", "127.0.0.0 / 8", "127.0.0.1:80", "[::1]:80", "127.0.0.0/33"]
        {
            assert_eq!(Proxies::parse_list(wrong), None, "{wrong}");
        }
    }

    #[test]
    fn with_no_list_only_the_direct_peer_is_trusted() {
        assert_eq!(client(Some(&[]), None, &["192.0.2.9, 198.51.100.7"]).unwrap(), "198.51.100.7");
        assert_eq!(client(Some(&[]), Some("192.0.2.1"), &[]).unwrap(), "192.0.2.1");
    }
}
