//! Headers that describe one connection, which a proxy must not pass on (RFC 9110, 7.6.1).

use axum::http::header::{CONNECTION, CONTENT_LENGTH, HeaderMap, TRANSFER_ENCODING};

const NAMES: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// Removes the standard hop-by-hop headers, and those that `Connection` names.
pub(super) fn remove(headers: &mut HeaderMap) {
    // `Transfer-Encoding` overrides `Content-Length`, so a length sent with it may be wrong.
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    let lists: Vec<_> = headers.get_all(CONNECTION).iter().cloned().collect();
    let named = lists.iter().flat_map(|list| list.as_bytes().split(|&byte| byte == b','));
    for name in named.filter_map(|name| str::from_utf8(name.trim_ascii()).ok()).chain(NAMES) {
        headers.remove(name);
    }
}
