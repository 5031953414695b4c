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

/// Sends signed requests. Clones are cheap, and share their connections and books.
///
/// One call runs its handler at most once, whatever resends the request on the way. A call gets a
/// second context only if the first is known never to run a handler, or if it is a `GET`, `HEAD`,
/// `OPTIONS` or [idempotent](CallOptions::idempotent).
///
/// After a failure, [`Error::may_have_run`] tells whether it is safe to call again.
#[derive(Clone)]
pub struct Client {
    pub(crate) http: reqwest::Client,
    pub(crate) state: ClientState,
}

impl Client {
    /// Builds the HTTP client with redirects turned off, since reqwest would carry the ASH headers
    /// to the new address. A redirect comes back as a response. The builder's retry policy is
    /// replaced too, since a hidden retry could make a call that ran look as if it had not.
    ///
    /// The builder's default headers are added after signing, and go to every context URL. So set
    /// `Content-Type` on each request. Like reqwest, this panics if its `rustls-no-provider`
    /// feature is on and no provider is installed.
    pub fn new(http: ClientBuilder) -> Result<Self, Error> {
        Ok(Self { http: transport::build_client(http)?, state: ClientState::default() })
    }

    /// Sets where contexts come from, relative to each request's URL. The default is
    /// `/ash/context`. A request's own headers, such as `Authorization`, go there too unless it is
    /// another origin.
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

    /// Sets how long a call tries to fetch a lost answer, counted from its first failure. The
    /// default is 15 seconds, and zero turns it off.
    ///
    /// The client sends the same signed request again, and only where the server has announced
    /// that it keeps the answer, or for an [idempotent](CallOptions::idempotent) call. A time-out of
    /// the request or of the HTTP client ends this too.
    #[must_use]
    pub fn settle_within(mut self, time: Duration) -> Self {
        self.state.settle_within = time;
        self
    }

    /// Makes it safe to repeat a call that may have run, whose future was dropped, or whose
    /// response's body broke off.
    ///
    /// The client remembers the context of such a call for a minute. One later call with the same
    /// URL, method, body, predecessor and headers (those for tracing aside) takes it over, and so
    /// gets its answer or its refusal. Leave this off if two equal calls can be meant as two.
    ///
    /// It cannot see credentials that a cookie store or a layer below ASH adds, so give each user a
    /// client of their own then. It remembers the last 4,096 such calls, with their bodies.
    #[must_use]
    pub fn continue_unsettled(mut self) -> Self {
        self.state.unsettled.get_or_insert_default();
        self
    }

    /// Shows `hook` each HTTP request just before it is sent: a request for a context, a signed
    /// request, and each copy of one. The HTTP client's default headers are not in it yet.
    #[must_use]
    pub fn on_send(mut self, hook: impl Fn(&Request) + Send + Sync + 'static) -> Self {
        self.state.on_send = Some(SendHook(Arc::new(hook)));
        self
    }

    /// Also sends `x-ash-nonce`, which servers built on the upstream SDKs demand. Whoever sees a
    /// request can then sign another in its place. Such servers are never asked for a book.
    #[must_use]
    pub fn for_upstream_server(mut self) -> Self {
        self.state.sends_nonce = true;
        self.without_books()
    }

    /// Signs the array elements before a scoped one as `null`. A server built on the upstream Node
    /// SDK needs that for a scope such as `items[1].price`.
    #[must_use]
    pub fn null_gaps(mut self) -> Self {
        self.state.null_gaps = true;
        self
    }

    /// Signs with ASHv1, for a server that has not migrated. That proof covers neither the query
    /// nor a time, and has no scopes, chains or books. No answer from a server turns this on.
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

    /// Reads the time from `now` in place of [`SystemTime::now`](std::time::SystemTime::now) and
    /// [`Instant::now`](std::time::Instant::now), so that a test can let a book grow old.
    #[cfg(feature = "test-util")]
    #[must_use]
    pub fn time_source(
        mut self,
        now: impl Fn() -> (std::time::SystemTime, std::time::Instant) + Send + Sync + 'static,
    ) -> Self {
        self.state.time = crate::clock::TimeSource(Arc::new(now));
        self
    }

    /// The HTTP client, to build requests with. What it sends by itself is not signed.
    pub fn http(&self) -> &reqwest::Client {
        &self.http
    }

    /// Gets a context, signs the request and sends it.
    ///
    /// A `+` in the query or in a well-formed form is sent as `%20`, which handlers read alike.
    /// Under a strict context, parameters with equal keys are sorted by value. Anything else that
    /// the context's mode would refuse is not sent, and gives [`Error::Unsignable`]. A streamed
    /// body, such as a multipart form, is read into memory first, up to 256 MiB.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response, Error> {
        self.send_with(&CallOptions::new(), request).await
    }

    /// Like [`send`](Self::send), chained to an earlier request.
    pub async fn send_after(
        &self,
        previous: &Receipt,
        request: RequestBuilder,
    ) -> Result<Response, Error> {
        self.send_with(&CallOptions::new().after(previous), request).await
    }

    /// Like [`send`](Self::send), with a scope, a context or a predecessor that the caller chooses.
    pub async fn send_with(
        &self,
        options: &CallOptions,
        request: RequestBuilder,
    ) -> Result<Response, Error> {
        call::refusals_as_errors(self.call(options, request).await)
    }

    /// Like [`send`](Self::send), for code that expects plain HTTP: a refusal, and a failure of the
    /// context route, come back as the response, whole. So a 401 can lead to a token's refresh.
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
    /// A context route that answers 2xx without a context still gives [`Error::NoContext`], since
    /// that response would pass for the call's success.
    pub async fn fetch(&self, request: RequestBuilder) -> Result<Response, Error> {
        self.fetch_with(&CallOptions::new(), request).await
    }

    /// Like [`fetch`](Self::fetch), with options.
    pub async fn fetch_with(
        &self,
        options: &CallOptions,
        request: RequestBuilder,
    ) -> Result<Response, Error> {
        call::refusals_as_responses(self.call(options, request).await)
    }

    /// Fetches a context for this request, and does not send the request.
    ///
    /// All tries that are given this context together run the handler at most once, also if it is
    /// saved as JSON and another process makes them.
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
