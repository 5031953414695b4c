//! The answers layer and its service.

use std::pin::Pin;
use std::task::{Context, Poll};

use ash_server::adapter::{KeptCall, LeftBehind};
use axum::extract::Request;
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use tower::{Layer, Service};

use crate::adapter::mark_verified;
use crate::{Ash, kept};

/// The layer that keeps answers, so that clients can recover lost responses. See
/// [`Ash::answers_layer`].
#[derive(Clone, Debug)]
pub struct AnswersLayer(pub(crate) Ash);

impl<S> Layer<S> for AnswersLayer {
    type Service = AnswersService<S>;

    fn layer(&self, inner: S) -> AnswersService<S> {
        AnswersService { ash: self.0.clone(), inner }
    }
}

/// The service that [`AnswersLayer`] wraps around yours.
#[derive(Clone, Debug)]
pub struct AnswersService<S> {
    ash: Ash,
    inner: S,
}

impl<S, B> Service<Request<B>> for AnswersService<S>
where
    S: Service<Request<B>, Response: IntoResponse, Error: 'static, Future: Send + 'static>,
{
    type Response = Response;
    type Error = S::Error;
    type Future = AnswersFuture<S::Future, S::Error>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, request: Request<B>) -> Self::Future {
        let (mut parts, body) = request.into_parts();
        let call = self.ash.0.open_call(&parts);
        if let Some(call) = &call {
            let ticket = call.ticket(parts.extensions.remove());
            parts.extensions.insert(ticket);
        }
        let response = self.inner.call(Request::from_parts(parts, body));
        let way = match call {
            None => Way::Untouched { response },
            Some(call) => {
                let work = |call| async move {
                    conclude(call, response.await.map(IntoResponse::into_response))
                };
                Way::Kept { response: Box::pin(call.run_to_end(work, spawn)) }
            }
        };
        AnswersFuture { way }
    }
}

/// Finishes a call, and keeps its response as the answer. If the response came from the handler,
/// this also adds the headers of a verified response. Without an answers layer, the verifying layer
/// calls this itself.
pub(crate) fn conclude<E>(call: KeptCall<Ash>, result: Result<Response, E>) -> Result<Response, E> {
    let is_handlers = call.conclude(result.as_ref().ok().map(|response| response.status().into()));
    let mut response = result?;
    if is_handlers {
        mark_verified(&mut response);
    }
    Ok(kept::keep(call, response))
}

pub(crate) fn spawn(rest: LeftBehind<impl Future + Send + 'static>) {
    tokio::spawn(rest.finish());
}

pin_project_lite::pin_project! {
    /// The response future of an [`AnswersService`].
    pub struct AnswersFuture<F, E> {
        #[pin]
        way: Way<F, E>,
    }
}

pin_project_lite::pin_project! {
    #[project = PinnedWay]
    enum Way<F, E> {
        Untouched { #[pin] response: F },
        Kept { response: BoxFuture<'static, Result<Response, E>> },
    }
}

impl<F: Future<Output = Result<R, E>>, R: IntoResponse, E> Future for AnswersFuture<F, E> {
    type Output = Result<Response, E>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        match self.project().way.project() {
            PinnedWay::Untouched { response } => response.poll(context).map_ok(R::into_response),
            PinnedWay::Kept { response } => response.as_mut().poll(context),
        }
    }
}

impl<F, E> std::fmt::Debug for AnswersFuture<F, E> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("AnswersFuture").finish_non_exhaustive()
    }
}
