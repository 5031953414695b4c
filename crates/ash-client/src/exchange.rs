//! One call: fetch a context, sign, send, and perhaps do it once more.

use ash_core::{ErrorCode, Mode};
use reqwest::header::{ACCEPT, CONTENT_TYPE, HeaderName, HeaderValue};
use reqwest::{Method, Request, Response};
use serde_json::json;

use crate::refusal::{read_short, unless_refused};
use crate::{Client, Error, IssuedContext, Receipt, context, spelling};

pub(crate) enum Transport<'a> {
    Direct(&'a reqwest::Client),
    #[cfg(feature = "middleware")]
    Middleware(reqwest_middleware::Next<'a>, &'a mut http::Extensions),
}

pub(crate) struct Exchange<'a> {
    client: &'a Client,
    transport: Transport<'a>,
    previous: Option<&'a Receipt>,
}

impl<'a> Exchange<'a> {
    pub(crate) fn new(
        client: &'a Client,
        transport: Transport<'a>,
        previous: Option<&'a Receipt>,
    ) -> Self {
        Self { client, transport, previous }
    }

    pub(crate) async fn run(mut self, mut request: Request) -> Result<Response, Error> {
        spelling::escape_ambiguous(&mut request)?;
        let spare = request.try_clone().ok_or_else(context::streamed)?;
        let result = self.attempt(request).await;
        let Err(Error::Refused(refusal)) = &result else { return result };
        match (refusal.code(), refusal.server_time) {
            (ErrorCode::ContextNotFound | ErrorCode::ContextExpired, _) => {}
            (ErrorCode::TimestampInvalid, Some(server_time)) => {
                self.client.clock.correct(server_time)
            }
            _ => return result,
        }
        self.attempt(spare).await
    }

    async fn attempt(&mut self, mut request: Request) -> Result<Response, Error> {
        let context = self.fetch_context(self.context_request(&request)?).await?;
        if context.mode == Mode::Strict {
            spelling::sort_for_strict(&mut request)?;
        }
        let (headers, receipt) = context.headers(&request, self.client.clock.now())?;
        request.headers_mut().extend(headers);
        let mut response = self.execute(request).await?;
        response.extensions_mut().insert(receipt);
        Ok(response)
    }

    fn context_request(&self, request: &Request) -> Result<Request, Error> {
        let url = request.url().join(&self.client.context_url);
        let url = url.map_err(|_| Error::unsignable("the context URL is malformed"))?;
        let binding = context::head(request).binding()?;
        let mut asked =
            json!({ "method": binding.method(), "path": binding.path(), "query": binding.query() });
        if let (Some(previous), Some(fields)) = (self.previous, asked.as_object_mut()) {
            fields.insert("previousContextId".into(), previous.context_id().as_str().into());
        }

        let mut ask = Request::new(Method::POST, url);
        if ask.url().origin() == request.url().origin() {
            let shared = request.headers().iter().filter(|(name, _)| !is_about_one_request(name));
            ask.headers_mut().extend(shared.map(|(name, value)| (name.clone(), value.clone())));
        }
        for name in [CONTENT_TYPE, ACCEPT] {
            ask.headers_mut().insert(name, HeaderValue::from_static("application/json"));
        }
        *ask.timeout_mut() = request.timeout().copied();
        *ask.version_mut() = request.version();
        *ask.body_mut() = Some(asked.to_string().into());
        Ok(ask)
    }

    async fn fetch_context(&mut self, ask: Request) -> Result<IssuedContext, Error> {
        let mut response = self.execute(ask).await?;
        let status = response.status();
        let context = serde_json::from_slice(&read_short(&mut response).await?);
        let mut context: IssuedContext =
            context.ok().filter(|_| status.is_success()).ok_or(Error::NoContext { status })?;
        context.previous = self.previous.map(Receipt::proof);
        context.sends_nonce = self.client.sends_nonce;
        Ok(context)
    }

    async fn execute(&mut self, request: Request) -> Result<Response, Error> {
        let response = match &mut self.transport {
            Transport::Direct(http) => http.execute(request).await?,
            #[cfg(feature = "middleware")]
            Transport::Middleware(next, extensions) => {
                next.clone().run(request, extensions).await.map_err(Error::Middleware)?
            }
        };
        unless_refused(response).await
    }
}

/// Credentials can be in any header, so all go to the context route but these.
fn is_about_one_request(name: &HeaderName) -> bool {
    let name = name.as_str();
    ["content-", "if-", "x-ash-", "sec-websocket-"].iter().any(|prefix| name.starts_with(prefix))
        || [
            "accept-encoding",
            "connection",
            "expect",
            "idempotency-key",
            "range",
            "transfer-encoding",
            "upgrade",
        ]
        .contains(&name)
}
