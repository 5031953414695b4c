//! Where a call's HTTP requests go.

use std::iter;
#[cfg(feature = "middleware")]
use std::sync::{Arc, atomic::AtomicBool, atomic::Ordering::Relaxed};

use reqwest::{ClientBuilder, Request, Response, redirect, retry};

use crate::state::{ClientState, SendHook};
use crate::{Error, refusal};

/// HTTP/2's two ways to say that a request was not processed: a graceful `GOAWAY`, and
/// `REFUSED_STREAM`. They are matched by their messages, since the user may not depend on `h2`.
const NOT_PROCESSED: [&str; 2] = [
    "connection error received: not a result of an error",
    "stream error received: refused stream",
];

/// Builds a client that follows no redirect, and retries only what the server has not processed.
/// With any other retry, a final "connection refused" could hide an earlier attempt that ran.
pub(crate) fn build_client(http: ClientBuilder) -> reqwest::Result<reqwest::Client> {
    let retries = retry::for_host(AnyHost).no_budget().classify_fn(|exchange| {
        let mut causes = iter::successors(exchange.error(), |&cause| cause.source());
        let is_unprocessed = causes
            .any(|cause| NOT_PROCESSED.iter().any(|text| cause.to_string().starts_with(text)));
        if is_unprocessed { exchange.retryable() } else { exchange.success() }
    });
    http.redirect(redirect::Policy::none()).retry(retries).build()
}

struct AnyHost;

impl PartialEq<&str> for AnyHost {
    fn eq(&self, _: &&str) -> bool {
        true
    }
}

pub(crate) struct Transport<'a> {
    route: Route<'a>,
    on_send: Option<&'a SendHook>,
    pub(crate) round_trips: u32,
    /// Whether a layer below ASH may have retried the last request, or sent others of its own.
    pub(crate) may_have_retried: bool,
}

enum Route<'a> {
    Direct(&'a reqwest::Client),
    #[cfg(feature = "middleware")]
    Middleware(reqwest_middleware::Next<'a>, &'a mut http::Extensions),
}

impl<'a> Transport<'a> {
    pub(crate) fn direct(http: &'a reqwest::Client, client: &'a ClientState) -> Self {
        Self::new(Route::Direct(http), client)
    }

    #[cfg(feature = "middleware")]
    pub(crate) fn middleware(
        next: reqwest_middleware::Next<'a>,
        extensions: &'a mut http::Extensions,
        client: &'a ClientState,
    ) -> Self {
        Self::new(Route::Middleware(next, extensions), client)
    }

    fn new(route: Route<'a>, client: &'a ClientState) -> Self {
        Self { route, on_send: client.on_send.as_ref(), round_trips: 0, may_have_retried: false }
    }

    /// One HTTP exchange. A response that is a refusal has its [`Refusal`](crate::Refusal) attached.
    pub(crate) async fn execute(&mut self, request: Request) -> Result<Response, Error> {
        self.round_trips += 1;
        if let Some(SendHook(hook)) = self.on_send {
            hook(&request);
        }
        let method = request.method().clone();
        let response = match &mut self.route {
            Route::Direct(http) => http.execute(request).await?,
            #[cfg(feature = "middleware")]
            Route::Middleware(next, extensions) => {
                let (was_cloned, url) = (CloneDetector::default(), request.url().clone());
                let result = next.clone().run(was_cloned.attach_to(request)?, extensions).await;
                let is_own_error = result.as_ref().is_err_and(|error| error.url() == Some(&url));
                self.may_have_retried = !is_own_error || was_cloned.0.load(Relaxed);
                result.map_err(Error::from_layer)?
            }
        };
        Ok(refusal::recognize(response, &method).await?)
    }
}

/// A request's extension that notes when the request is cloned, as a layer must do to retry it.
#[cfg(feature = "middleware")]
#[derive(Default)]
struct CloneDetector(Arc<AtomicBool>);

#[cfg(feature = "middleware")]
impl Clone for CloneDetector {
    fn clone(&self) -> Self {
        self.0.store(true, Relaxed);
        Self(Arc::clone(&self.0))
    }
}

#[cfg(feature = "middleware")]
impl CloneDetector {
    /// reqwest exposes a request's extensions only through the `http` crate's type.
    fn attach_to(&self, mut request: Request) -> reqwest::Result<Request> {
        let (url, body) = (request.url().clone(), request.body_mut().take());
        let mut request = http::Request::try_from(request)?;
        request.extensions_mut().insert(Self(Arc::clone(&self.0)));
        let mut request = Request::try_from(request)?;
        (*request.url_mut(), *request.body_mut()) = (url, body);
        Ok(request)
    }
}
