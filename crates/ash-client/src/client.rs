//! The client and its settings.

use std::sync::Arc;

use reqwest::{ClientBuilder, RequestBuilder, Response, redirect};

use crate::clock::Clock;
use crate::exchange::{Exchange, Transport};
use crate::{Error, Receipt};

/// Sends signed requests. Clones are cheap and share their connections.
///
/// It signs once more, with a new context, after `ASH_CTX_NOT_FOUND` and `ASH_CTX_EXPIRED`, and
/// after `ASH_TIMESTAMP_INVALID` with its clock corrected from the server's `Date`. It never does
/// after `ASH_CTX_ALREADY_USED` or a lost response, when the handler may have run.
#[derive(Clone, Debug)]
pub struct Client {
    pub(crate) http: reqwest::Client,
    pub(crate) context_url: Arc<str>,
    pub(crate) sends_nonce: bool,
    pub(crate) clock: Arc<Clock>,
}

impl Client {
    /// Builds the HTTP client with redirects turned off, since reqwest would carry the ASH headers
    /// to the new address. A redirect comes back as a response.
    ///
    /// The builder's default headers are added after signing, and go to every context URL. So set
    /// `Content-Type` on each request. Like reqwest, this panics if its `rustls-no-provider`
    /// feature is on and no provider is installed.
    pub fn new(http: ClientBuilder) -> Result<Self, Error> {
        Ok(Self {
            http: http.redirect(redirect::Policy::none()).build()?,
            context_url: "/ash/context".into(),
            sends_nonce: false,
            clock: Arc::default(),
        })
    }

    /// Sets where contexts come from, relative to each request's URL. The default is
    /// `/ash/context`. A request's own headers, such as `Authorization`, go there too unless it is
    /// another origin.
    #[must_use]
    pub fn context_url(self, url: &str) -> Self {
        Self { context_url: url.into(), ..self }
    }

    /// Also sends `x-ash-nonce`, which servers built on the upstream SDKs demand. Whoever sees a
    /// request can then sign another in its place.
    #[must_use]
    pub fn for_upstream_server(self) -> Self {
        Self { sends_nonce: true, ..self }
    }

    /// The HTTP client, to build requests with. What it sends by itself is not signed.
    pub fn http(&self) -> &reqwest::Client {
        &self.http
    }

    /// Fetches a context, signs the request and sends it.
    ///
    /// A `+` in the query or a form is sent as `%20`, which handlers read alike. Under a strict
    /// context, parameters with equal keys are sorted by value.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response, Error> {
        Exchange::new(self, Transport::Direct(&self.http), None).run(request.build()?).await
    }

    /// Like [`send`](Self::send), chained to an earlier request.
    pub async fn send_after(
        &self,
        previous: &Receipt,
        request: RequestBuilder,
    ) -> Result<Response, Error> {
        Exchange::new(self, Transport::Direct(&self.http), Some(previous))
            .run(request.build()?)
            .await
    }
}
