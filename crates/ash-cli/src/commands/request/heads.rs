//! The heads of requests and responses, laid out as curl does for `--include` and `--verbose`.

use hyper::ext::ReasonPhrase;
use reqwest::header::{
    AUTHORIZATION, COOKIE, HeaderMap, HeaderName, PROXY_AUTHORIZATION, SET_COOKIE,
};
use reqwest::{Request, Response, Version};
use serde_json::Value;

use crate::output;

/// The headers whose values `--verbose` hides, since its output ends up in logs and bug reports.
const CREDENTIALS: [HeaderName; 4] = [AUTHORIZATION, COOKIE, PROXY_AUTHORIZATION, SET_COOKIE];

/// A response's status line and headers, with the empty line after them.
pub(super) fn text(response: &Response) -> Vec<u8> {
    let mut head = format!("{}\r\n", status_line(response)).into_bytes();
    for (name, value) in response.headers() {
        head.extend([name.as_ref(), b": ".as_slice(), value.as_bytes(), b"\r\n"].concat());
    }
    head.extend(b"\r\n");
    head
}

/// A response's headers, as a list of names with their values.
pub(super) fn json(response: &Response) -> Value {
    let pairs = response.headers().iter();
    pairs
        .map(|(name, value)| [name.as_str().into(), String::from_utf8_lossy(value.as_bytes())])
        .collect()
}

pub(super) fn show_request(request: &Request) {
    let url = request.url();
    let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
    let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
    output::remark(&format!("> {} {}{query}", request.method(), url.path()));
    if !request.headers().contains_key("host") {
        output::remark(&format!("> host: {}{port}", url.host_str().unwrap_or_default()));
    }
    show_headers('>', request.headers());
}

pub(super) fn show_response(response: &Response) {
    output::remark(&format!("< {}", status_line(response)));
    show_headers('<', response.headers());
}

fn show_headers(arrow: char, headers: &HeaderMap) {
    for (name, value) in headers {
        let is_secret = value.is_sensitive() || CREDENTIALS.contains(name);
        let value = if is_secret { b"[REDACTED]" } else { value.as_bytes() };
        output::remark(&format!("{arrow} {name}: {}", String::from_utf8_lossy(value)));
    }
    output::remark(&arrow.to_string());
}

fn status_line(response: &Response) -> String {
    let (version, status) = (response.version(), response.status());
    if version == Version::HTTP_2 {
        return format!("HTTP/2 {}", status.as_str());
    }
    // hyper stores the reason phrase only if it is not the standard one.
    let reason = match response.extensions().get::<ReasonPhrase>() {
        Some(reason) => String::from_utf8_lossy(reason.as_bytes()),
        None => status.canonical_reason().unwrap_or_default().into(),
    };
    format!("{version:?} {} {reason}", status.as_str())
}
