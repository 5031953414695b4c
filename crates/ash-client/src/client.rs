//! The client and its settings.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use reqwest::{ClientBuilder, Request, RequestBuilder, Response};

use crate::call::{self, Call, Ledger, Tries};
use crate::may_have_run::mark_error;
use crate::options::AnyContext;
use crate::state::{ClientState, SendHook};
use crate::transport::{self, Transport};
use crate::{CallOptions, Error, IssuedContext, Receipt};

/// An HTTP client that signs its requests. Clones are cheap, and share their connections and cached
/// books.
///
/// Each call runs the server's handler at most once, even if a proxy resends the request. The
/// client signs a call with a second context only if the first is known not to have run. The
/// exceptions are `GET`, `HEAD`, `OPTIONS` and [idempotent](CallOptions::idempotent) calls, which
/// may run more than once.
///
/// After a failure, [`Error::may_have_run`] tells whether it is safe to call again.
#[derive(Clone)]
pub struct Client {
    pub(crate) http: reqwest::Client,
    pub(crate) state: ClientState,
}

impl Client {
    /// Creates a client from a reqwest builder, overriding two of its settings.
    ///
    /// Redirects are turned off, because reqwest would send the ASH headers to the new address. A
    /// redirect is returned as a response. The retry policy is replaced too, because a hidden retry
    /// could make a call that ran look as if it had not.
    ///
    /// The builder's default headers are added after signing, so set `Content-Type` on each request
    /// instead. Default headers are also sent to the context URL, whatever its origin.
    ///
    /// # Panics
    ///
    /// Like reqwest, this panics if reqwest's `rustls-no-provider` feature is on and no crypto
    /// provider is installed.
    pub fn new(http: ClientBuilder) -> Result<Self, Error> {
        Ok(Self { http: transport::build_client(http)?, state: ClientState::default() })
    }

    /// Sets the URL from which contexts are fetched, relative to each request's URL. The default is
    /// `/ash/context`. If it has the same origin as the request, the request's headers, such as
    /// `Authorization`, are sent to it too.
    ///
    /// A URL that holds `{method}`, `{path}` or `{query}` is fetched with `GET`, with those values
    /// percent-encoded in their places.
    ///
    /// ```no_run
    /// let client = ash_client::Client::new(reqwest::Client::builder())?
    ///     .for_upstream_server()
    ///     .context_url("/api/context?method={method}&path={path}");
    /// # Ok::<(), ash_client::Error>(())
    /// ```
    #[must_use]
    pub fn context_url(mut self, url: &str) -> Self {
        self.state.context_url = url.into();
        self
    }

    /// Turns books off. Use it for the first request of a chain, because a page cannot start one.
    #[must_use]
    pub fn without_books(mut self) -> Self {
        self.state.books = None;
        self
    }

    /// Sets how long a call keeps retrying to recover a lost response, counted from its first
    /// failure. The default is 15 seconds, and zero turns these retries off.
    ///
    /// The client resends the same signed request only if the server has announced that it keeps
    /// the answer, or if the call is [idempotent](CallOptions::idempotent). A timeout on the
    /// request or on the HTTP client also ends the retries.
    #[must_use]
    pub fn settle_within(mut self, time: Duration) -> Self {
        self.state.settle_within = time;
        self
    }

    /// Lets your own code safely retry an *unsettled* call: one that failed but may have run, whose
    /// future was dropped, or whose response body broke off.
    ///
    /// The client remembers the context of such a call for a minute. The next identical call reuses
    /// that context, so the handler still runs at most once. If the first call did run, the second
    /// gets its kept answer or a refusal. Calls are identical if they have the same URL, method,
    /// body, scope, previous request and headers, apart from tracing headers.
    ///
    /// Leave this off if two identical calls can be meant as two separate operations.
    ///
    /// The client cannot see credentials that a cookie store or an inner middleware adds. If you
    /// use those, give each user a separate client. It keeps the last 4,096 unsettled calls in
    /// memory, with their bodies.
    #[must_use]
    pub fn continue_unsettled(mut self) -> Self {
        self.state.unsettled.get_or_insert_default();
        self
    }

    /// Calls `hook` just before each HTTP request is sent, including requests for a context and
    /// retries. The request does not have the HTTP client's default headers yet.
    #[must_use]
    pub fn on_send(mut self, hook: impl Fn(&Request) + Send + Sync + 'static) -> Self {
        self.state.on_send = Some(SendHook(Arc::new(hook)));
        self
    }

    /// Also sends `x-ash-nonce`, which servers built on the upstream SDKs require. Anyone who sees
    /// a request can then sign a different one with its context. This also turns books off.
    #[must_use]
    pub fn for_upstream_server(mut self) -> Self {
        self.state.sends_nonce = true;
        self.without_books()
    }

    /// Makes a scoped proof sign the unselected array elements before a selected one as `null`. A
    /// server built on the upstream Node SDK needs that for a scope such as `items[1].price`.
    #[must_use]
    pub fn null_gaps(mut self) -> Self {
        self.state.null_gaps = true;
        self
    }

    /// Signs with ASHv1, for a server that has not migrated. An ASHv1 proof covers neither the
    /// query nor a timestamp, and there are no scopes, chains or books. The client never falls back
    /// to ASHv1 by itself, whatever a server answers.
    ///
    /// ```no_run
    /// use ash_client::{Client, V1HeaderNames};
    ///
    /// let client = Client::new(reqwest::Client::builder())?.weak_v1(V1HeaderNames::default());
    /// # Ok::<(), ash_client::Error>(())
    /// ```
    #[cfg(feature = "v1")]
    #[must_use]
    pub fn weak_v1(mut self, names: crate::V1HeaderNames) -> Self {
        self.state.v1 = Some(names);
        self.without_books()
    }

    /// Reads the time from `now` instead of [`SystemTime::now`](std::time::SystemTime::now) and
    /// [`Instant::now`](std::time::Instant::now), so that a test can make a book expire.
    #[cfg(feature = "test-util")]
    #[must_use]
    pub fn time_source(
        mut self,
        now: impl Fn() -> (std::time::SystemTime, std::time::Instant) + Send + Sync + 'static,
    ) -> Self {
        self.state.time = crate::clock::TimeSource(Arc::new(now));
        self
    }

    /// The underlying reqwest client, for building requests. Pass them to [`send`](Self::send): a
    /// request sent with reqwest's own `send` is not signed.
    pub fn http(&self) -> &reqwest::Client {
        &self.http
    }

    /// Gets a context, signs the request and sends it. This is the usual way to make a call.
    ///
    /// A refusal by ASH is an [`Error::Refused`]. The handler's own response is `Ok`, whatever its
    /// status. To get refusals as responses too, use [`fetch`](Self::fetch).
    ///
    /// The client rewrites two kinds of ambiguity. A `+` in the query or in a well-formed form is
    /// sent as `%20`, which handlers also read as a space. In strict mode, parameters with equal
    /// keys are sorted by value. Any other request that the context's mode would refuse is not
    /// sent, and gives [`Error::Unsignable`].
    ///
    /// A streamed body, such as a multipart form, is read into memory first, up to 256 MiB.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response, Error> {
        self.send_with(&CallOptions::new(), request).await
    }

    /// Like [`send`](Self::send), but chains the request to an earlier one, whose [`Receipt`] you
    /// pass.
    pub async fn send_after(
        &self,
        previous: &Receipt,
        request: RequestBuilder,
    ) -> Result<Response, Error> {
        self.send_with(&CallOptions::new().after(previous), request).await
    }

    /// Like [`send`](Self::send), with [`CallOptions`], such as
    /// [`idempotent`](CallOptions::idempotent).
    pub async fn send_with(
        &self,
        options: &CallOptions,
        request: RequestBuilder,
    ) -> Result<Response, Error> {
        call::refusals_as_errors(self.call(options, request).await)
    }

    /// Like [`send`](Self::send), but returns a refusal by ASH, or an error response from the
    /// context route, as an `Ok` response.
    ///
    /// Prefer `send`, with which a refusal cannot be overlooked. Use `fetch` for code that acts on
    /// HTTP statuses, such as refreshing a token after a 401, or that forwards the response.
    ///
    /// ```no_run
    /// use ash_client::{Client, Refusal, may_have_run};
    ///
    /// # async fn run(client: Client) -> Result<(), ash_client::Error> {
    /// let response = client.fetch(client.http().post("https://shop.example/api/orders")).await?;
    /// if let Some(refusal) = Refusal::of(&response) {
    ///     println!("{refusal}; safe to call again: {}", !may_have_run(&response));
    /// }
    /// # Ok(()) }
    /// ```
    ///
    /// If the context route answers 2xx without a context, this still returns [`Error::NoContext`].
    /// That response, perhaps a login page, would look like the call's success.
    pub async fn fetch(&self, request: RequestBuilder) -> Result<Response, Error> {
        self.fetch_with(&CallOptions::new(), request).await
    }

    /// Like [`fetch`](Self::fetch), with [`CallOptions`].
    pub async fn fetch_with(
        &self,
        options: &CallOptions,
        request: RequestBuilder,
    ) -> Result<Response, Error> {
        call::refusals_as_responses(self.call(options, request).await)
    }

    /// Fetches a context for this request, and does not send the request.
    ///
    /// Pass the context to every attempt with [`CallOptions::context`], and at most one attempt
    /// runs the handler. That holds even if you save the context as JSON and retry from another
    /// process.
    ///
    /// ```no_run
    /// use ash_client::{CallOptions, Client};
    ///
    /// # async fn run(client: Client) -> Result<(), Box<dyn std::error::Error>> {
    /// let pay = || client.http().post("https://shop.example/api/pay");
    /// let saved = serde_json::to_string(&client.fetch_context(&CallOptions::new(), pay()).await?)?;
    ///
    /// let options = CallOptions::new().context(serde_json::from_str(&saved)?);
    /// if client.send_with(&options, pay()).await.is_err() {
    ///     client.send_with(&options, pay()).await?;
    /// }
    /// # Ok(()) }
    /// ```
    pub async fn fetch_context(
        &self,
        options: &CallOptions,
        request: RequestBuilder,
    ) -> Result<IssuedContext, Error> {
        let mut transport = Transport::direct(&self.http, &self.state);
        let fetched = call::fetch_context(&self.state, &mut transport, options, build(request)?);
        match fetched.await.map_err(call::refusal_as_error)?.context {
            AnyContext::Current(context) => Ok(context),
            #[cfg(feature = "v1")]
            AnyContext::V1(_) => Err(Error::unsignable("an ASHv1 context cannot be fetched ahead")),
        }
    }

    async fn call(
        &self,
        options: &CallOptions,
        request: RequestBuilder,
    ) -> Result<Response, Error> {
        let transport = Transport::direct(&self.http, &self.state);
        let tries = Tries::new(&self.state, false);
        Call::new(&self.state, transport, options, &tries).run(build(request)?).await
    }
}

fn build(request: RequestBuilder) -> Result<Request, Error> {
    request.build().map_err(|error| mark_error(error.into(), Ledger::default().verdict()))
}

/// Leaves the HTTP client out, since its default headers may hold credentials.
impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("state", &self.state).finish_non_exhaustive()
    }
}
