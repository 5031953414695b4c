//! The tower layer and its service.

use std::task::{Context, Poll};

use ash_server::adapter::Buffered;
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use tower::{Layer, Service};

use crate::Ash;
use crate::adapter::{discard, join};

/// Verifies each request and spends its context before the handler runs. From [`Ash::layer`].
///
/// Put CORS and authentication outside of it, and anything that rewrites the URL inside.
#[derive(Clone, Debug)]
pub struct AshLayer(pub(crate) Ash);

impl<S> Layer<S> for AshLayer {
    type Service = AshService<S>;

    fn layer(&self, inner: S) -> AshService<S> {
        AshService { ash: self.0.clone(), inner }
    }
}

/// A service behind an [`AshLayer`].
#[derive(Clone, Debug)]
pub struct AshService<S> {
    ash: Ash,
    inner: S,
}

impl<S> Service<Request> for AshService<S>
where
    S: Service<Request, Response: IntoResponse, Future: Send> + Clone + Send + 'static,
{
    type Response = Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request) -> Self::Future {
        // Only the instance that was polled is known to be ready.
        let unpolled = self.clone();
        let Self { ash, mut inner } = std::mem::replace(self, unpolled);
        // Split here, or the future would hold the request as well as its parts.
        let (parts, body) = request.into_parts();
        Box::pin(async move {
            let request = if ash.0.must_guard(&parts) {
                let mut body = Buffered::new(body.into_data_stream());
                match ash.0.guard(&parts, &mut body).await {
                    Ok(outcome) => join(parts, body, outcome),
                    Err(response) => {
                        discard(&parts, body);
                        return Ok(response);
                    }
                }
            } else {
                Request::from_parts(parts, body)
            };
            inner.call(request).await.map(IntoResponse::into_response)
        })
    }
}
