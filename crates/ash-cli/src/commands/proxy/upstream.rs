//! The one server that the proxy calls, and how a caller's request is rewritten for it.

use std::net::SocketAddr;

use ash_core::{Binding, ErrorCode, headers};
use ash_scope_policy::Pattern;
use axum::http::header::{
    ACCESS_CONTROL_REQUEST_METHOD, AUTHORIZATION, CONTENT_LENGTH, EXPECT, HOST, HeaderValue,
    TRANSFER_ENCODING, UPGRADE,
};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use percent_encoding::percent_decode_str;
use reqwest::{Request, Url};

use super::problem::Problem;
use super::{guard, hop_by_hop};
use crate::commands::basic_authorization;
use crate::commands::header_flags::HeaderFlags;
use crate::output::Failure;

pub(super) struct Upstream {
    origin: Url,
    /// From the user and password in `--upstream`.
    authorization: Option<HeaderValue>,
    headers: HeaderFlags,
    /// The context route's path on the upstream, or `None` if contexts come from another origin.
    context_path: Option<String>,
    /// The patterns of `--sign`. If there are none, all routes are signed.
    signed_routes: Vec<Pattern>,
}

/// What the proxy does with a request.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Treatment {
    Sign,
    /// Forward it unsigned, because no `--sign` pattern matches its route.
    PassUnprotected,
    /// Forward it unsigned, because it is a CORS preflight, asks for a context, or already has a
    /// proof. The caller can safely retry such a request.
    PassProtocol,
}

impl Upstream {
    pub(super) fn new(
        url: &str,
        context_url: &str,
        signed_routes: Vec<Pattern>,
        headers: HeaderFlags,
    ) -> Result<Self, Failure> {
        let usage = |message: &str| Failure::usage(message.to_owned());
        let url = url.parse().ok().filter(is_http);
        let url =
            url.ok_or_else(|| usage("--upstream is malformed, or lacks http:// or https://"))?;
        if url.path() != "/" || url.query().is_some() || url.fragment().is_some() {
            return Err(usage(
                "--upstream must have no path or query; callers give the whole path themselves",
            ));
        }
        let authorization = has_credentials(&url).then(|| {
            let credentials = format!("{}:{}", url.username(), url.password().unwrap_or_default());
            basic_authorization(&percent_decode_str(&credentials).collect::<Vec<_>>())
        });
        let origin: Url = url
            .origin()
            .ascii_serialization()
            .parse()
            .map_err(|error| Failure::internal(&error))?;

        // Refuse a relative path such as `ash/context`. It would be resolved against each request's
        // path, and so give a different context route for each directory.
        let context_url = if context_url.starts_with('/') {
            origin.join(context_url)
        } else {
            context_url.parse()
        };
        let context_url = context_url
            .ok()
            .filter(is_http)
            .ok_or_else(|| usage("--context-url must start with /, http:// or https://"))?;
        if has_credentials(&context_url) {
            return Err(usage("--context-url cannot have a user or password"));
        }
        // A fixed length would cut off longer bodies, or leave the upstream waiting for more.
        for name in [CONTENT_LENGTH, TRANSFER_ENCODING] {
            if headers.get(&name).is_some() {
                return Err(usage(&format!("-H cannot set {name}, which depends on each body")));
            }
        }
        let context_path =
            (context_url.origin() == origin.origin()).then(|| context_url.path().to_owned());
        let authorization = authorization.transpose()?;
        Ok(Self { origin, authorization, headers, context_path, signed_routes })
    }

    pub(super) fn is_loopback(&self) -> bool {
        self.origin.host_str().is_some_and(guard::is_loopback_host)
    }

    /// Whether the upstream is at this listening address, so that the proxy would call itself.
    pub(super) fn is_at(&self, listener: SocketAddr) -> bool {
        let is_same_host = match self.origin.host_str().and_then(guard::parse_ip) {
            _ if listener.ip().is_unspecified() && self.is_loopback() => true,
            Some(ip) => ip == listener.ip(),
            None => self.is_loopback() && listener.ip().is_loopback(),
        };
        is_same_host && self.origin.port_or_known_default() == Some(listener.port())
    }

    /// The request to send, still without its body.
    pub(super) fn request_for(&self, head: &Parts) -> Result<Request, Problem> {
        check_is_supported(head)?;
        // Set the path and the query directly, and never resolve the target as a relative URL. That
        // way no target, such as `//other.example/`, can change the host.
        let mut url = self.origin.clone();
        // The URL parser would take a backslash for a slash.
        url.set_path(&head.uri.path().replace('\\', "%5C"));
        url.set_query(head.uri.query());

        let mut request = Request::new(head.method.clone(), url);
        let headers = request.headers_mut();
        headers.clone_from(&head.headers);
        hop_by_hop::remove(headers);
        headers.remove(HOST);
        headers.remove(EXPECT);
        if let Some(authorization) = &self.authorization {
            headers.insert(AUTHORIZATION, authorization.clone());
        }
        self.headers.apply(headers);
        Ok(request)
    }

    pub(super) fn treatment(&self, request: &Request) -> Treatment {
        let (method, path) = (request.method(), request.url().path());
        let has = |name| request.headers().contains_key::<&str>(name);
        let is_preflight = method == Method::OPTIONS && has(ACCESS_CONTROL_REQUEST_METHOD.as_str());
        if is_preflight || has(headers::PROOF) || self.context_path.as_deref() == Some(path) {
            return Treatment::PassProtocol;
        }
        if self.signed_routes.is_empty() {
            return Treatment::Sign;
        }
        match Binding::new(method.as_str(), path, "") {
            Ok(binding) if self.signed_routes.iter().any(|route| route.matches(&binding)) => {
                Treatment::Sign
            }
            _ => Treatment::PassUnprotected,
        }
    }
}

fn has_credentials(url: &Url) -> bool {
    !url.username().is_empty() || url.password().is_some()
}

fn is_http(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https")
}

/// Refuses requests that the proxy cannot forward faithfully: tunnels, WebSockets, targets that are
/// not paths, and transfer codings other than `chunked`.
fn check_is_supported(head: &Parts) -> Result<(), Problem> {
    let is =
        |value: &HeaderValue, word: &str| value.as_bytes().eq_ignore_ascii_case(word.as_bytes());
    let message = if head.method == Method::CONNECT {
        "the proxy opens no tunnels; use its address in place of the API's, over plain HTTP"
    } else if !head.uri.path().starts_with('/') {
        "the request's target must be a path or a URL"
    } else if head.headers.get_all(UPGRADE).iter().any(|protocol| is(protocol, "websocket")) {
        "the proxy does not carry WebSockets"
    } else if !head.headers.get_all(TRANSFER_ENCODING).iter().all(|coding| is(coding, "chunked")) {
        "the only Transfer-Encoding that the proxy reads is chunked"
    } else {
        return Ok(());
    };
    Err(Problem::not_sent(StatusCode::NOT_IMPLEMENTED, ErrorCode::Validation, message))
}
