//! The middleware and its service.

use std::future::{Ready, ready};
use std::rc::Rc;

use actix_web::body::EitherBody;
use actix_web::dev::{Payload, Service, ServiceRequest, ServiceResponse, Transform, forward_ready};
use actix_web::{Error, HttpMessage};
use ash_server::adapter::Buffered;
use futures_util::future::LocalBoxFuture;

use crate::adapter::{discard, into_payload};
use crate::{Ash, upgrade};

/// Verifies each request and spends its context before the handler runs. From [`Ash::middleware`].
///
/// Put CORS and authentication outside of it (`wrap` them later), and anything that rewrites the
/// URL inside.
#[derive(Clone, Debug)]
pub struct AshMiddleware(pub(crate) Ash);

impl<S, B> Transform<S, ServiceRequest> for AshMiddleware
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error> + 'static,
    B: 'static,
{
    type Response = ServiceResponse<EitherBody<B>>;
    type Error = Error;
    type Transform = AshService<S>;
    type InitError = ();
    type Future = Ready<Result<AshService<S>, ()>>;

    fn new_transform(&self, inner: S) -> Self::Future {
        ready(Ok(AshService { ash: self.0.clone(), inner: Rc::new(inner) }))
    }
}

/// A service behind an [`AshMiddleware`].
#[derive(Debug)]
pub struct AshService<S> {
    ash: Ash,
    inner: Rc<S>,
}

impl<S, B> Service<ServiceRequest> for AshService<S>
where
    S: Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error> + 'static,
    B: 'static,
{
    type Response = ServiceResponse<EitherBody<B>>;
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self::Response, Error>>;

    forward_ready!(inner);

    fn call(&self, mut request: ServiceRequest) -> Self::Future {
        let (ash, inner) = (self.ash.clone(), Rc::clone(&self.inner));
        Box::pin(async move {
            if !ash.0.must_guard(request.request()) {
                return Ok(inner.call(request).await?.map_into_left_body());
            }
            let (payload, connection) = match request.take_payload() {
                connection if upgrade::is_upgrade(request.request()) => {
                    (Payload::None, Some(connection))
                }
                payload => (payload, None),
            };
            let mut body = Buffered::new(payload);
            match ash.0.guard(request.request(), &mut body).await {
                Ok(outcome) => drop(request.extensions_mut().insert(outcome)),
                // An `Err` would skip outer middleware, and lose its CORS headers.
                Err(response) => {
                    discard(body).await;
                    return Ok(request.into_response(response).map_into_right_body());
                }
            }
            let response = match connection {
                Some(connection) => upgrade::call(&*inner, request, connection).await,
                None => {
                    request.set_payload(into_payload(body));
                    inner.call(request).await
                }
            };
            Ok(response?.map_into_left_body())
        })
    }
}
