//! The answers middleware and its service.

use std::future::{Ready, ready};
use std::pin::Pin;
use std::task::{Context, Poll};

use actix_web::body::{BoxBody, EitherBody, MessageBody};
use actix_web::dev::{Service, ServiceRequest, ServiceResponse, Transform, forward_ready};
use actix_web::{Error, HttpMessage};
use ash_server::adapter::LeftBehind;
use futures_util::future::LocalBoxFuture;

use crate::{Ash, kept};

/// The middleware that keeps answers, so that clients can recover lost responses. See
/// [`Ash::answers_middleware`].
#[derive(Clone, Debug)]
pub struct AnswersMiddleware(pub(crate) Ash);

impl<S, B> Transform<S, ServiceRequest> for AnswersMiddleware
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error, Future: 'static>,
    B: MessageBody + 'static,
{
    type Response = ServiceResponse<EitherBody<B>>;
    type Error = Error;
    type Transform = AnswersService<S>;
    type InitError = ();
    type Future = Ready<Result<AnswersService<S>, ()>>;

    fn new_transform(&self, inner: S) -> Self::Future {
        ready(Ok(AnswersService { ash: self.0.clone(), inner }))
    }
}

/// The service that [`AnswersMiddleware`] wraps around yours.
#[derive(Debug)]
pub struct AnswersService<S> {
    ash: Ash,
    inner: S,
}

impl<S, B> Service<ServiceRequest> for AnswersService<S>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error, Future: 'static>,
    B: MessageBody + 'static,
{
    type Response = ServiceResponse<EitherBody<B>>;
    type Error = Error;
    type Future = AnswersFuture<S::Future, B>;

    forward_ready!(inner);

    fn call(&self, request: ServiceRequest) -> Self::Future {
        let Some(call) = self.ash.0.open_call(request.request()) else {
            return AnswersFuture { way: Way::Untouched { response: self.inner.call(request) } };
        };
        let ticket = call.ticket(request.extensions_mut().remove());
        request.extensions_mut().insert(ticket);
        let response = self.inner.call(request);
        let work = |call| async move {
            kept::conclude(call, response.await.map(ServiceResponse::map_into_left_body), boxed)
        };
        AnswersFuture { way: Way::Kept { response: Box::pin(call.run_to_end(work, spawn)) } }
    }
}

fn boxed<B: MessageBody + 'static>(body: EitherBody<B>) -> Result<BoxBody, EitherBody<B>> {
    Ok(body.boxed())
}

pub(crate) fn spawn(rest: LeftBehind<impl Future + 'static>) {
    actix_web::rt::spawn(rest.finish());
}

pin_project_lite::pin_project! {
    /// The response future of an [`AnswersService`].
    pub struct AnswersFuture<F, B> {
        #[pin]
        way: Way<F, B>,
    }
}

pin_project_lite::pin_project! {
    #[project = PinnedWay]
    enum Way<F, B> {
        Untouched { #[pin] response: F },
        Kept { response: LocalBoxFuture<'static, Result<ServiceResponse<EitherBody<B>>, Error>> },
    }
}

impl<F: Future<Output = Result<ServiceResponse<B>, Error>>, B> Future for AnswersFuture<F, B> {
    type Output = Result<ServiceResponse<EitherBody<B>>, Error>;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        match self.project().way.project() {
            PinnedWay::Untouched { response } => {
                response.poll(context).map_ok(ServiceResponse::map_into_left_body)
            }
            PinnedWay::Kept { response } => response.as_mut().poll(context),
        }
    }
}

impl<F, B> std::fmt::Debug for AnswersFuture<F, B> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("AnswersFuture").finish_non_exhaustive()
    }
}
