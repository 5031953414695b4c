//! Classifies request headers: which may identify the caller, and which belong to one request.

use reqwest::header::{HeaderMap, HeaderName};

/// Headers that describe one request, not its caller. A name that ends in `-` is a prefix.
const ABOUT_ONE_REQUEST: &[&str] = &[
    "accept-encoding",
    "connection",
    "content-",
    "expect",
    "idempotency-key",
    "if-",
    "range",
    "sec-websocket-",
    "transfer-encoding",
    "upgrade",
    "x-ash-",
];

const FOR_TRACING: &[&str] = &[
    "b3",
    "baggage",
    "newrelic",
    "request-id",
    "sentry-trace",
    "traceparent",
    "tracestate",
    "uber-trace-id",
    "x-amzn-trace-id",
    "x-b3-",
    "x-cloud-trace-context",
    "x-correlation-id",
    "x-datadog-",
    "x-request-id",
];

/// Whether a header is copied to the request for a context. Credentials can be in any header, so
/// all are copied except those that describe one request.
pub(crate) fn goes_to_context_route(name: &HeaderName) -> bool {
    !is_among(ABOUT_ONE_REQUEST, name)
}

/// Whether this is a tracing header, whose value can differ between two attempts of one call.
pub(crate) fn is_for_tracing(name: &HeaderName) -> bool {
    is_among(FOR_TRACING, name)
}

/// Counts the headers whose values differ between `a` and `b`, among those for which `counts` is
/// true.
pub(crate) fn differences(
    a: &HeaderMap,
    b: &HeaderMap,
    counts: impl Fn(&HeaderName) -> bool,
) -> usize {
    let names = a.keys().chain(b.keys().filter(|name| !a.contains_key(*name)));
    names.filter(|name| a.get_all(*name) != b.get_all(*name) && counts(name)).count()
}

fn is_among(list: &[&str], name: &HeaderName) -> bool {
    let name = name.as_str();
    list.iter().any(|listed| name == *listed || listed.ends_with('-') && name.starts_with(listed))
}
