//! Nothing that a client writes in `Forwarded` or `X-Forwarded-For` hides the address that a trusted
//! proxy appends, and the header counts only from such a proxy.
//!
//! The input is the header, with one line of it on each line.

#![no_main]

#[allow(dead_code, reason = "the server uses more of this file")]
#[path = "../../../crates/ash-server/src/request/address.rs"]
mod address;

use std::net::IpAddr;

use address::Proxies;

/// Stands in for the server's trait of this name, which `address` imports.
trait Incoming {
    fn peer(&self) -> Option<IpAddr>;
    fn headers(&self) -> impl Iterator<Item = (&str, &[u8])>;

    fn header(&self, name: &str) -> Option<&[u8]> {
        self.headers().find(|(known, _)| *known == name).map(|(_, value)| value)
    }
}

/// Stands in for the server's module of this name.
mod response {
    #[derive(Debug, PartialEq)]
    pub struct Refusal(pub ash_core::ErrorCode);

    impl Refusal {
        pub fn new(code: ash_core::ErrorCode, _message: impl Into<String>) -> Self {
            Self(code)
        }
    }

    pub mod report {
        pub fn doubtful_option(_message: &str) {}
    }
}

struct Request<'a> {
    peer: IpAddr,
    lines: &'a [u8],
}

impl Incoming for Request<'_> {
    fn peer(&self) -> Option<IpAddr> {
        Some(self.peer)
    }

    fn headers(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.lines.split(|&byte| byte == b'\n').map(|line| ("forwarded", line))
    }
}

libfuzzer_sys::fuzz_target!(|lines: &[u8]| {
    let _ = Proxies::parse_list(&String::from_utf8_lossy(lines));

    let [proxy, client] = [[127, 0, 0, 1], [192, 0, 2, 1]].map(IpAddr::from);
    let mut proxies = Proxies::default();
    proxies.enabled = true;
    proxies.trusted = Proxies::parse_list("127.0.0.0/8, ::1").unwrap();
    proxies.header = "forwarded".into();
    let client_of = |peer, lines: &[u8]| proxies.client(&Request { peer, lines });

    assert_eq!(client_of(client, lines), Ok(client));
    for appended in [", for=192.0.2.1;proto=https", ",192.0.2.1, [::1]:80", "\n192.0.2.1"] {
        assert_eq!(client_of(proxy, &[lines, appended.as_bytes()].concat()), Ok(client));
    }
    match client_of(proxy, lines) {
        Ok(found) => {
            assert_eq!(found, found.to_canonical());
            assert_eq!(client_of(proxy, found.to_string().as_bytes()), Ok(found));
        }
        Err(refusal) => assert_eq!(refusal.0, ash_core::ErrorCode::Validation),
    }
});
