//! The request for a context.

use ash_core::Binding;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::header::{ACCEPT, CACHE_CONTROL, CONTENT_TYPE, HeaderValue};
use reqwest::{Method, Request, Url};
use serde_json::{Map, Value};

use crate::request::head;
use crate::state::ClientState;
use crate::{CallOptions, Error, header_roles};

/// The characters to percent-encode: all except RFC 3986's unreserved ones.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

const JSON: HeaderValue = HeaderValue::from_static("application/json");

/// Where and how to ask for one request's context.
pub(crate) struct ContextRequest {
    pub(crate) url: Url,
    pub(crate) binding: Binding,
    /// The JSON to `POST`. Absent if the URL names the endpoint, and is fetched with `GET`.
    fields: Option<Map<String, Value>>,
}

impl ContextRequest {
    pub(crate) fn new(
        client: &ClientState,
        options: &CallOptions,
        request: &Request,
    ) -> Result<Self, Error> {
        let binding = head(request).binding()?;
        let filled = fill(&client.context_url, &binding);
        let url = request.url().join(filled.as_deref().unwrap_or(&client.context_url));
        let url = url.map_err(|_| Error::unsignable("the context URL is malformed"))?;

        let mut fields: Map<_, _> =
            parts(&binding).into_iter().map(|(name, value)| (name.into(), value.into())).collect();
        if let Some(previous) = &options.previous {
            fields.insert("previousContextId".into(), previous.context_id().as_str().into());
        }
        #[cfg(feature = "v1")]
        if client.v1.is_some() {
            let endpoint = format!("{} {}", binding.method(), binding.path());
            fields = Map::from_iter([("binding".into(), endpoint.into())]);
        }
        Ok(Self { url, binding, fields: filled.is_none().then_some(fields) })
    }

    /// Whether the request can also ask for a book. That takes a JSON body, which a `GET` lacks.
    pub(crate) fn can_ask_for_book(&self) -> bool {
        self.fields.is_some()
    }

    /// The HTTP request, with the credentials of the request that the context is for.
    pub(crate) fn to_request(&self, request: &Request, with_book: bool) -> Request {
        let mut asking = Request::new(Method::GET, self.url.clone());
        if self.url.origin() == request.url().origin() {
            let shared = request
                .headers()
                .iter()
                .filter(|(name, _)| header_roles::goes_to_context_route(name));
            asking.headers_mut().extend(shared.map(|(name, value)| (name.clone(), value.clone())));
        }
        asking.headers_mut().insert(ACCEPT, JSON);
        *asking.timeout_mut() = request.timeout().copied();
        *asking.version_mut() = request.version();

        let Some(mut fields) = self.fields.clone() else {
            // Bypass HTTP caches, because a cached context has already been used.
            asking.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
            return asking;
        };
        if with_book {
            fields.insert("book".into(), true.into());
        }
        *asking.method_mut() = Method::POST;
        asking.headers_mut().insert(CONTENT_TYPE, JSON);
        *asking.body_mut() = Some(Value::from(fields).to_string().into());
        asking
    }
}

fn parts(binding: &Binding) -> [(&'static str, &str); 3] {
    [("method", binding.method()), ("path", binding.path()), ("query", binding.query())]
}

/// The URL with `{method}`, `{path}` and `{query}` filled in, or `None` if it has none of them.
/// Braces in a value are percent-encoded, so a value cannot inject another placeholder.
fn fill(template: &str, binding: &Binding) -> Option<String> {
    let filled = parts(binding).into_iter().fold(template.to_owned(), |url, (name, value)| {
        url.replace(&format!("{{{name}}}"), &utf8_percent_encode(value, RESERVED).to_string())
    });
    (filled != template).then_some(filled)
}
