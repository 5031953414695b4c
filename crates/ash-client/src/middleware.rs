//! The client as a layer of reqwest-middleware.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use http::Extensions;
use reqwest::{Request, Response, StatusCode};
use reqwest_middleware::{ClientBuilder, Middleware, Next};

use crate::call::{self, Call, CallIdentity, Tries};
use crate::may_have_run::{mark_error, mark_response};
use crate::state::{ClientState, lock};
use crate::transport::Transport;
use crate::{CallOptions, Client, Delivery, Error, Receipt, Refusal, body, refusal, request};

impl Client {
    /// Builds a reqwest-middleware client with ASH as its outermost layer.
    ///
    /// Use this only if no layer retries or refreshes a token. Such a layer would sit below ASH, resend
    /// a spent proof and get 452, so use [`into_middleware_under`](Self::into_middleware_under) then.
    ///
    /// As with [`send`](Self::send), a refusal is an error. Layers that you add see both the request for
    /// a context and the signed request, so a layer that adds credentials serves both. They must not
    /// change the URL or the body. ASH is not offered as a bare layer, because it needs an HTTP client
    /// that follows no redirects.
    ///
    /// A request takes a [`Receipt`], [`CallOptions`] or [`FetchContext`] as an extension.
    ///
    /// ```no_run
    /// use ash_client::{Client, Error, Receipt};
    ///
    /// # async fn run() -> Result<(), Box<dyn std::error::Error>> {
    /// let client = Client::new(reqwest::Client::builder())?.into_middleware().build();
    /// let order = client.post("https://shop.example/api/orders").send().await?;
    ///
    /// let receipt = Receipt::of(&order).ok_or("not signed")?.clone();
    /// let checkout = client.post("https://shop.example/api/checkout").with_extension(receipt);
    /// if let Err(reqwest_middleware::Error::Middleware(error)) = checkout.send().await {
    ///     println!("{:?}", error.downcast_ref::<Error>().and_then(Error::code));
    /// }
    /// # Ok(()) }
    /// ```
    pub fn into_middleware(self) -> ClientBuilder {
        ClientBuilder::new(self.http).with(Outermost(self.state))
    }

    /// Builds a reqwest-middleware client with ASH below the layers that `add_layers` adds.
    ///
    /// Use this if any layer retries or refreshes a token. As with [`fetch`](Self::fetch), a refusal is
    /// returned as a response, so those layers can act on its status.
    ///
    /// However often those layers try a write, its handler runs at most once:
    ///
    /// - After a try that may have run, the next one takes over its context.
    /// - After the handler has answered with a failure, the next one gets that answer again. The
    ///   exception is a 401, after which the next try is a new call.
    ///
    /// The middleware recognizes the retries of one call by their shared `Extensions`. So the
    /// layers must pass those on, as reqwest-retry does, and two calls must not share them.
    ///
    /// ```no_run
    /// # fn run(retry: impl reqwest_middleware::Middleware) -> Result<(), ash_client::Error> {
    /// let client = ash_client::Client::new(reqwest::Client::builder())?
    ///     .into_middleware_under(|layers| layers.with(retry))
    ///     .build();
    /// # Ok(()) }
    /// ```
    pub fn into_middleware_under(
        self,
        add_layers: impl FnOnce(ClientBuilder) -> ClientBuilder,
    ) -> ClientBuilder {
        let layers = ClientBuilder::new(self.http).with(AboveOthers(self.state.clone()));
        add_layers(layers).with(UnderOthers(self.state))
    }
}

/// A request extension that makes the middleware fetch a context for the request, instead of
/// sending it. The response is the context route's. See [`Client::fetch_context`].
///
/// ```no_run
/// use ash_client::{CallOptions, FetchContext};
///
/// # async fn run(client: reqwest_middleware::ClientWithMiddleware) -> Result<(), Box<dyn std::error::Error>> {
/// let pay = || client.post("https://shop.example/api/pay");
/// let context = pay().with_extension(FetchContext).send().await?.error_for_status()?.json().await?;
/// pay().with_extension(CallOptions::new().context(context)).send().await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Copy, Debug)]
pub struct FetchContext;

struct Outermost(ClientState);

#[async_trait::async_trait]
impl Middleware for Outermost {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        let client = &self.0;
        let ending = run(client, request, extensions, next, &Tries::new(client, false)).await;
        call::refusals_as_errors(ending).map_err(Error::into_layer)
    }
}

/// The outermost layer. It attaches "may have run" to whatever the user's layers return, even to an
/// error of their own.
struct AboveOthers(ClientState);

#[async_trait::async_trait]
impl Middleware for AboveOthers {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        let memory = CallMemory::of(extensions, &self.0);
        let ending = next.run(request, extensions).await;
        // Never attach "did not run" here. The ledger is also empty if a layer failed to pass the
        // extensions on.
        let verdict = memory.tries.ledger.verdict();
        match ending {
            Ok(response) if verdict.may_have_run => Ok(mark_response(response, verdict)),
            Err(error) if verdict.may_have_run => {
                Err(mark_error(Error::from_layer(error), verdict).into_layer())
            }
            ending => ending,
        }
    }
}

struct UnderOthers(ClientState);

#[async_trait::async_trait]
impl Middleware for UnderOthers {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        let ending = self.try_once(request, extensions, next).await;
        call::refusals_as_responses(ending).map_err(Error::into_layer)
    }
}

/// The state that the retries of one call share, stored in its extensions.
struct CallMemory {
    tries: Arc<Tries>,
    /// Writes whose handler answered with a failure, each with that answer unless it was too long.
    failed: Mutex<Vec<(CallIdentity, Option<http::Response<Bytes>>)>>,
}

impl CallMemory {
    fn of(extensions: &mut Extensions, client: &ClientState) -> Arc<Self> {
        let new = || Arc::new(Self { tries: Tries::new(client, true), failed: Mutex::default() });
        Arc::clone(extensions.get_or_insert_with(new))
    }
}

impl UnderOthers {
    async fn try_once(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response, Error> {
        let client = &self.0;
        let (memory, options) = (CallMemory::of(extensions, client), options(extensions));
        // A request with a streamed body has no identity. No layer can clone it, so none retries
        // it.
        let identity = CallIdentity::new(&request, &options).ok();
        let may_repeat = request::is_read(&request) || options.is_idempotent;
        let Some(identity) = identity.filter(|_| !may_repeat) else {
            return run(client, request, extensions, next, &memory.tries).await;
        };
        let url = request.url().clone();
        let is_same = |(failed, _): &&(CallIdentity, _)| failed.has_same_content(&identity);
        if let Some((_, answer)) = lock(&memory.failed).iter().find(is_same) {
            return answer
                .clone()
                .map(|answer| body::with_url(answer, url))
                .ok_or(Error::Unsettled);
        }

        let response = run(client, request, extensions, next, &memory.tries).await?;
        if !is_handlers_failure(&response) {
            return Ok(response);
        }
        // Record the failure before reading the body, since reading may fail or be cancelled.
        lock(&memory.failed).push((identity, None));
        let (response, bytes) = body::peek(response, Duration::MAX).await?;
        if let Some((_, answer)) = lock(&memory.failed).last_mut() {
            *answer = bytes.map(|bytes| copy(&response, bytes));
        }
        Ok(response)
    }
}

/// Whether the handler itself answered with an error, which a retry must get again. A 401 does not
/// count: the handler has then done nothing, and wants new credentials.
fn is_handlers_failure(response: &Response) -> bool {
    let is_replayed = Delivery::of(response).is_some_and(Delivery::is_replayed);
    (refusal::is_verified(response) || is_replayed && Refusal::of(response).is_none())
        && response.status().as_u16() >= 400
        && response.status() != StatusCode::UNAUTHORIZED
}

fn copy(response: &Response, body: Bytes) -> http::Response<Bytes> {
    let mut copy = http::Response::new(body);
    (*copy.status_mut(), *copy.version_mut()) = (response.status(), response.version());
    copy.headers_mut().clone_from(response.headers());
    copy.extensions_mut().clone_from(response.extensions());
    copy
}

async fn run(
    client: &ClientState,
    request: Request,
    extensions: &mut Extensions,
    next: Next<'_>,
    tries: &Arc<Tries>,
) -> Result<Response, Error> {
    let options = options(extensions);
    let wants_only_context = extensions.get::<FetchContext>().is_some();
    let mut transport = Transport::middleware(next, extensions, client);
    if wants_only_context {
        let fetched = call::fetch_context(client, &mut transport, &options, request).await?;
        return Ok(mark_response(fetched.response, tries.ledger.verdict()));
    }
    Call::new(client, transport, &options, tries).run(request).await
}

fn options(extensions: &Extensions) -> CallOptions {
    let options = extensions.get::<CallOptions>().cloned().unwrap_or_default();
    match extensions.get::<Receipt>() {
        Some(previous) => options.after(previous),
        None => options,
    }
}

impl Error {
    pub(crate) fn from_layer(error: reqwest_middleware::Error) -> Self {
        match error {
            reqwest_middleware::Error::Reqwest(error) => Self::Http(error),
            error => Self::Middleware(error),
        }
    }

    fn into_layer(self) -> reqwest_middleware::Error {
        match self {
            Self::Http(error) => error.into(),
            Self::Middleware(error) => error,
            error => reqwest_middleware::Error::middleware(error),
        }
    }
}
