//! `POST /ash/context`.

use std::sync::atomic::Ordering::Relaxed;

use ash_core::{Binding, ErrorCode};
use ash_store::UnixMillis;
use bytes::Bytes;
use futures_util::Stream;
use serde::Deserialize;

use crate::adapter::{Adapter, Buffered, Reply, header};
use crate::budget::Budget;
use crate::{CONTEXT_PATH, Draft, IssuedContext, Refusal, Server, address, report};

/// Room for the longest binding with every character escaped.
const MAX_REQUEST_BYTES: usize = 64 * 1024;

impl<A: Adapter> Server<A> {
    /// For adapters: gives the context route's path, and lets requests to it past the middleware.
    pub fn mount_context_route(&self) -> &'static str {
        self.0.has_context_route.store(true, Relaxed);
        CONTEXT_PATH
    }

    /// For adapters: the whole of the context route.
    pub async fn answer_context_request<E>(
        &self,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> A::Response {
        match self.issue_as_asked(request, body).await {
            Ok(issued) => A::respond(Reply::json(200, &issued)),
            Err(refusal) => {
                report::refused(&refusal, A::method(request), A::path_and_query(request).0, true);
                self.refusal_response(refusal)
            }
        }
    }

    async fn issue_as_asked<E>(
        &self,
        request: &A::Request,
        body: &mut Buffered<impl Stream<Item = Result<Bytes, E>> + Unpin>,
    ) -> Result<IssuedContext, Refusal> {
        let (settings, mut budget) = (&self.0.settings, self.budget());
        self.check_rate(request, &mut budget).await?;

        let length = header::<A>(request, "content-length");
        let mut draft =
            Asked::parse(&body.read(length, MAX_REQUEST_BYTES, settings.body_timeout).await?)?;
        draft.user = self.user(request);
        if settings.routes.binds_address(&draft.binding) {
            draft.address = Some(settings.proxies.client::<A>(request)?);
        }
        if let Some(hook) = &self.0.hooks.on_issue {
            draft = hook(request, draft)?;
        }
        self.create(draft, &mut budget).await
    }

    async fn check_rate(&self, request: &A::Request, budget: &mut Budget) -> Result<(), Refusal> {
        let settings = &self.0.settings;
        let (max, window) = (settings.rate_limit_max, settings.rate_limit_window);
        if max == 0 {
            return Ok(());
        }
        let bucket = address::bucket(settings.proxies.client::<A>(request)?);
        let now = UnixMillis::from(self.now());
        let count = budget.run(self.0.store.count(&bucket, window, now)).await?;
        if count.hits > max {
            return Err(Refusal::rate_limited(
                format!(
                    "this address has reached the server's rate limit of {max} contexts in {window:?}"
                ),
                count.resets_at.since(now),
            ));
        }
        Ok(())
    }
}

/// Other keys are ignored: older clients ask for a lifetime or mode, which only the server chooses.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Asked {
    method: Option<String>,
    path: Option<String>,
    query: Option<String>,
    binding: Option<String>,
    previous_context_id: Option<String>,
}

impl Asked {
    fn parse(json: &[u8]) -> Result<Draft, Refusal> {
        let invalid = |why: &str| {
            let expected =
                r#"send a JSON object with the strings "method" and "path", or "binding""#;
            Refusal::new(ErrorCode::Validation, format!("the context request {why}; {expected}"))
        };
        if json.starts_with(b"\xEF\xBB\xBF") {
            return Err(invalid("starts with a byte-order mark"));
        }
        // serde would also take an array, as the fields in order.
        if !json.trim_ascii_start().starts_with(b"{") {
            return Err(invalid("is not a JSON object"));
        }
        // serde_json's own message can quote the body.
        let asked: Self = serde_json::from_slice(json).map_err(|error| {
            invalid(&format!("is malformed at line {} column {}", error.line(), error.column()))
        })?;

        let query = asked.query.as_deref().unwrap_or_default();
        let binding = match (&asked.method, &asked.path, &asked.binding) {
            (Some(method), Some(path), None) => match path.split_once('?') {
                None => Binding::new(method, path, query)?,
                Some(_) if query.is_empty() && path.starts_with('/') => {
                    Binding::from_url(method, path)?
                }
                Some(_) => {
                    return Err(invalid(
                        "has a second query, or a path that does not start with /",
                    ));
                }
            },
            (None, None, Some(binding)) if query.is_empty() => binding.parse()?,
            (.., Some(_)) => return Err(invalid("names its endpoint twice")),
            _ => return Err(invalid("does not name an endpoint")),
        };
        let previous = asked.previous_context_id.map(|id| id.parse()).transpose()?;
        Ok(Draft { previous, ..binding.into() })
    }
}
