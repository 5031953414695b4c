//! Keeps web pages from using the proxy.
//!
//! A browser on the proxy's machine can reach loopback. Without these checks, any web page could
//! get requests signed, with the credentials of `-H`. The checks read only headers that a page
//! cannot set or remove.

use std::net::IpAddr;

use ash_core::ErrorCode;
use axum::http::StatusCode;
use axum::http::header::{HOST, HeaderValue, ORIGIN};
use axum::http::request::Parts;
use axum::http::uri::{Authority, Uri};

use super::problem::Problem;

/// Refuses a request that comes from a web page on another host.
///
/// `local_ip` is the address to which the caller has connected. It can be loopback even if the
/// proxy listens on all addresses.
pub(super) fn check(head: &Parts, local_ip: IpAddr) -> Result<(), Problem> {
    let refuse =
        |message| Err(Problem::not_sent(StatusCode::FORBIDDEN, ErrorCode::Forbidden, message));
    let all = |name: &str| head.headers.get_all(name).into_iter();

    // DNS rebinding: an attacker can make a page's own host name resolve to loopback. The page's
    // requests are then same-origin, and only the `Host` header shows the attack.
    if is_loopback_address(local_ip) && !names_loopback(head) {
        return refuse("the Host header is not loopback; call the proxy as localhost or 127.0.0.1");
    }
    if !all(ORIGIN.as_str()).all(is_loopback_origin) {
        return refuse("the Origin header is not loopback; web pages may not use the proxy");
    }
    // Requests for images, scripts and links have no `Origin`, so check `Sec-Fetch-Site` too.
    if !head.headers.contains_key(ORIGIN) && all("sec-fetch-site").any(|site| site == "cross-site")
    {
        return refuse("the request is cross-site; web pages may not use the proxy");
    }
    Ok(())
}

/// Whether the request's host is loopback. HTTP/2 has the host in the URI, not in `Host`. A request
/// with no host at all passes, because browsers always send one.
fn names_loopback(head: &Parts) -> bool {
    if !head.headers.contains_key(HOST) {
        return head.uri.host().is_none_or(is_loopback_host);
    }
    head.headers.get_all(HOST).iter().all(|host| {
        Authority::try_from(host.as_bytes()).is_ok_and(|host| is_loopback_host(host.host()))
    })
}

fn is_loopback_origin(origin: &HeaderValue) -> bool {
    let origin = Uri::try_from(origin.as_bytes());
    origin.is_ok_and(|origin| origin.host().is_some_and(is_loopback_host))
}

/// Whether the host is `localhost` or a loopback address. It makes no DNS query, because an
/// attacker could control the answer.
pub(super) fn is_loopback_host(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || parse_ip(host).is_some_and(is_loopback_address)
}

/// The address of a URL's host, if that is not a name.
pub(super) fn parse_ip(host: &str) -> Option<IpAddr> {
    host.trim_matches(['[', ']']).parse().ok()
}

/// Also accepts `::ffff:127.0.0.1`, which is how a socket on `[::]` sees 127.0.0.1.
pub(super) fn is_loopback_address(ip: IpAddr) -> bool {
    ip.to_canonical().is_loopback()
}

#[cfg(test)]
mod tests {
    use axum::http::Request;

    use super::*;

    #[test]
    fn any_host_is_taken_only_on_an_address_that_is_not_loopback() {
        for (local_ip, header, value, is_allowed) in [
            ("192.0.2.1", "host", "signer.internal:8080", true),
            ("192.0.2.1", "origin", "http://signer.internal:8080", false),
            ("192.0.2.1", "sec-fetch-site", "cross-site", false),
            ("127.8.8.8", "host", "signer.internal:8080", false),
            ("::1", "host", "signer.internal:8080", false),
            ("::ffff:127.0.0.1", "host", "signer.internal:8080", false),
        ] {
            let (head, ()) = Request::get("/").header(header, value).body(()).unwrap().into_parts();
            let outcome = check(&head, local_ip.parse().unwrap());
            assert_eq!(outcome.is_ok(), is_allowed, "{local_ip} {header}: {value}");
        }
    }
}
