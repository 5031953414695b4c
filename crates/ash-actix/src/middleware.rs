//! The middleware and its service.

use std::future::{Ready, ready};
use std::rc::Rc;

use actix_web::body::EitherBody;
use actix_web::dev::{Payload, Service, ServiceRequest, ServiceResponse, Transform, forward_ready};
use actix_web::{Error, HttpMessage, HttpRequest, HttpResponse};
use ash_server::adapter::{Buffered, KeptCall, Outcome};
use futures_util::future::LocalBoxFuture;

use crate::adapter::{into_payload, mark_verified};
use crate::drain::finish;
use crate::{Ash, answers, kept, payload, upgrade};

const ADD_THE_MIDDLEWARE: &str =
    "wrap `ash.answers_middleware()` around such middleware, and inside timeouts";

/// The middleware that verifies each request and spends its context before the handler runs. Create
/// it with [`Ash::middleware`].
///
/// Put CORS and authentication outside it, by calling `wrap` for them later.
///
/// The server's rules see the full path, including the prefix of any `scope`. A handler can have
/// several paths, if inner middleware rewrites paths or a route is mounted twice. Write its rules
/// for each of those paths.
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

/// The service that [`AshMiddleware`] wraps around yours.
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

    fn call(&self, request: ServiceRequest) -> Self::Future {
        let (ash, inner) = (self.ash.clone(), Rc::clone(&self.inner));
        Box::pin(async move {
            let Some(guard) = ash.0.screen(request.request()) else {
                return Ok(inner.call(request).await?.map_into_left_body());
            };
            let claim = guard.claim(request.extensions().get());
            if claim.is_none()
                && let Some(call) = guard.kept_call()
            {
                let ash = ash.clone();
                let work = |call| serve_and_keep(call, ash, inner, request);
                return call.run_to_end(work, answers::spawn).await;
            }
            let verify = async |request: &_, body: &mut _| {
                guard.verify_claimed(claim.as_ref(), request, body).await
            };
            let result = serve(&ash, &*inner, request, verify).await;
            if let Some(claim) = claim {
                claim.end(Some(kept::status_of(&result)));
            }
            result
        })
    }
}

/// Verifies a request, calls the handler and keeps its response. This is the fallback for an
/// application that has no answers middleware.
async fn serve_and_keep<B: 'static>(
    call: KeptCall<Ash>,
    ash: Ash,
    inner: Rc<impl Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error>>,
    request: ServiceRequest,
) -> Result<ServiceResponse<EitherBody<B>>, Error> {
    let verify = async |request: &_, body: &mut _| call.verify(request, body).await;
    let result = serve(&ash, &*inner, request, verify).await;
    call.warn_of_missing_layer(ADD_THE_MIDDLEWARE);
    kept::conclude(call, result, kept::box_known_body)
}

/// Verifies a request, and passes it on or refuses it.
async fn serve<B>(
    ash: &Ash,
    inner: &impl Service<ServiceRequest, Response = ServiceResponse<B>, Error = Error>,
    mut request: ServiceRequest,
    verify: impl AsyncFnOnce(&HttpRequest, &mut Buffered<Payload>) -> Result<Outcome<Ash>, HttpResponse>,
) -> Result<ServiceResponse<EitherBody<B>>, Error> {
    let payload = request.take_payload();
    let (mut body, connection) = payload::split(request.request(), payload);
    let outcome = match verify(request.request(), &mut body).await {
        Ok(outcome) => outcome,
        // Return the refusal as an `Ok` response. An `Err` would bypass outer middleware, so the
        // refusal would lack its CORS headers.
        Err(response) => {
            let response = Box::pin(finish(&ash.0, request.request(), body, response)).await;
            return Ok(request.into_response(response).map_into_right_body());
        }
    };
    let is_verified = outcome.facts().is_some();
    request.extensions_mut().insert(outcome);
    let mut response = match connection {
        Some(connection) => {
            Box::pin(upgrade::call(inner, request, connection, ash.0.body_timeout())).await?
        }
        None => {
            request.set_payload(into_payload(body));
            inner.call(request).await?
        }
    };
    if is_verified {
        mark_verified(response.response_mut());
    }
    Ok(response.map_into_left_body())
}
