//! A web page cannot use the proxy.

use super::{Api, Proxy};

#[test]
fn what_a_web_page_would_send_is_refused() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &["--sign", "* /api/*"]);
    let cases: &[(&[&str], _)] = &[
        (&["host: rebound.test:8080"], "Host"),
        (&["host: rebound.test", "sec-fetch-site: same-origin"], "Host"),
        (&["host: localhost.rebound.test"], "Host"),
        (&["host: 127.0.0.1.rebound.test"], "Host"),
        (&["host: localhost@rebound.test"], "Host"),
        (&["host: 0.0.0.0:8080"], "Host"),
        (&["host: localhost", "host: rebound.test"], "Host"),
        (&["host: "], "Host"),
        (&["origin: https://page.test"], "Origin"),
        (&["origin: http://localhost.page.test"], "Origin"),
        (&["origin: http://localhost@page.test"], "Origin"),
        (&["origin: null"], "Origin"),
        (&["origin: "], "Origin"),
        (&["origin: http://localhost", "origin: https://page.test"], "Origin"),
        (&["origin: https://page.test", "connection: origin"], "Origin"),
        (&["origin: https://page.test", "access-control-request-method: POST"], "Origin"),
        (&["origin: https://page.test", "x-ash-proof: 00"], "Origin"),
        (&["sec-fetch-site: cross-site"], "cross-site"),
    ];
    for (headers, cause) in cases {
        for line in ["GET /api/echo", "POST /ash/context", "OPTIONS /api/echo", "POST /open/echo"] {
            proxy.send(line, headers, "").problem(403, false, cause);
        }
    }
    assert!(api.arrivals().is_empty());
}

#[test]
fn programs_and_pages_on_loopback_are_served() {
    let api = Api::start();
    let proxy = Proxy::start(&api.url, &[]);
    let cases: &[&[&str]] = &[
        &["host: LOCALHOST:8080"],
        &["host: 127.0.0.2"],
        &["host: [::1]:8080"],
        &["origin: http://localhost:5173", "sec-fetch-site: cross-site"],
        &["origin: https://[::1]"],
        &["sec-fetch-site: none"],
        &["sec-fetch-site: same-origin"],
    ];
    for headers in cases {
        assert_eq!(proxy.send("POST /api/echo", headers, "").status, 200, "{headers:?}");
    }
}
