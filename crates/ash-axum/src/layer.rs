//! The tower layer and its service.

use std::task::{Context, Poll};

use ash_server::adapter::{Buffered, KeptCall, Outcome};
use axum::BoxError;
use axum::body::{Body, BodyDataStream, Bytes, HttpBody};
use axum::extract::Request;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use futures_util::TryFutureExt;
use futures_util::future::BoxFuture;
use tower::{Layer, Service};

use crate::adapter::{finish, join, mark_verified};
use crate::{Ash, answers};

const ADD_THE_LAYER: &str = "add `ash.answers_layer()` outside such layers, and inside timeouts";

/// The layer that verifies each request and spends its context before the handler runs. Create it
/// with [`Ash::layer`].
///
/// Put CORS and authentication outside it.
///
/// The server's rules see the full path, including the prefix of any `nest`. A handler can have
/// several paths, if an inner layer rewrites paths or a router is nested twice. Write its rules for
/// each of those paths.
#[derive(Clone, Debug)]
pub struct AshLayer(pub(crate) Ash);

impl<S> Layer<S> for AshLayer {
    type Service = AshService<S>;

    fn layer(&self, inner: S) -> AshService<S> {
        AshService { ash: self.0.clone(), inner }
    }
}

/// The service that [`AshLayer`] wraps around yours. Like a `Router`, it accepts any request body
/// type whose data is `Bytes`.
#[derive(Clone, Debug)]
pub struct AshService<S> {
    ash: Ash,
    inner: S,
}

impl<S, B> Service<Request<B>> for AshService<S>
where
    S: Service<Request, Response: IntoResponse, Future: Send> + Clone + Send + 'static,
    B: HttpBody<Data = Bytes, Error: Into<BoxError>> + Send + 'static,
{
    type Response = Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        // Take the service that `poll_ready` was called on, and leave a clone. A clone may not be
        // ready.
        let unpolled = self.clone();
        let Self { ash, mut inner } = std::mem::replace(self, unpolled);
        // Split the request outside the `async` block, or the future would store both the request
        // and its parts.
        let (parts, body) = request.map(Body::new).into_parts();
        Box::pin(async move {
            let Some(guard) = ash.0.screen(&parts) else {
                return Ok(inner.call(Request::from_parts(parts, body)).await?.into_response());
            };
            let mut body = Buffered::new(body.into_data_stream());
            let claim = guard.claim(parts.extensions.get());
            if claim.is_none()
                && let Some(call) = guard.kept_call()
            {
                let ash = ash.clone();
                let work = |call| serve_and_keep(call, ash, inner, parts, body);
                return call.run_to_end(work, answers::spawn).await;
            }
            let result = match guard.verify_claimed(claim.as_ref(), &parts, &mut body).await {
                Ok(outcome) => pass_on(&mut inner, parts, body, outcome).await,
                Err(response) => Ok(Box::pin(finish(&ash.0, &parts, body, response)).await),
            };
            if let Some(claim) = claim {
                claim.end(result.as_ref().ok().map(|response| response.status().into()));
            }
            result
        })
    }
}

/// Verifies a request, calls the handler and keeps its response. This is the fallback for an
/// application that has no answers layer.
async fn serve_and_keep<S: Service<Request, Response: IntoResponse>>(
    call: KeptCall<Ash>,
    ash: Ash,
    mut inner: S,
    parts: Parts,
    mut body: Buffered<BodyDataStream>,
) -> Result<Response, S::Error> {
    let result = match call.verify(&parts, &mut body).await {
        Ok(outcome) => pass_on(&mut inner, parts, body, outcome).await,
        Err(response) => Ok(Box::pin(finish(&ash.0, &parts, body, response)).await),
    };
    call.warn_of_missing_layer(ADD_THE_LAYER);
    answers::conclude(call, result)
}

/// Calls the inner service, and marks its response if the request was verified.
///
/// This is not an `async fn`, because that future would store the request's parts as well as the
/// handler's future.
fn pass_on<S: Service<Request, Response: IntoResponse>>(
    inner: &mut S,
    parts: Parts,
    body: Buffered<BodyDataStream>,
    outcome: Outcome<Ash>,
) -> impl Future<Output = Result<Response, S::Error>> {
    let is_verified = outcome.facts().is_some();
    inner.call(join(parts, body, outcome)).map_ok(move |response| {
        let mut response = response.into_response();
        if is_verified {
            mark_verified(&mut response);
        }
        response
    })
}
