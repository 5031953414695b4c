//! The extractors [`VerifiedRequest`] and [`Verified`].

use std::fmt;
use std::future::{Ready, ready};
use std::ops::Deref;

use actix_web::dev::Payload;
use actix_web::error::InternalError;
use actix_web::http::Method;
use actix_web::{Error, FromRequest, HttpMessage, HttpRequest, HttpResponse, ResponseError, web};
use ash_server::adapter::{Adapter, Outcome};
use ash_server::{Facts, Server};
use futures_util::future::LocalBoxFuture;

use crate::adapter::into_payload;
use crate::drain::finish;
use crate::{Ash, payload};

const REFUSED: &str = "refused by ASH";

/// An extractor for the [`Facts`] about a request that the [middleware](Ash::middleware) has
/// verified.
///
/// If the middleware did not check the request, the extractor rejects it with 500.
/// `Option<VerifiedRequest>` is `None` in that case, and also for a request that report-only mode
/// let through.
///
/// ```
/// use ash_actix::VerifiedRequest;
///
/// async fn pay(request: VerifiedRequest, body: String) -> String {
///     format!("{} signed {body}", request.context_id())
/// }
/// # let _ = actix_web::web::post().to(pay);
/// ```
#[derive(Clone, Debug)]
pub struct VerifiedRequest(Facts);

impl Deref for VerifiedRequest {
    type Target = Facts;

    fn deref(&self) -> &Facts {
        &self.0
    }
}

impl FromRequest for VerifiedRequest {
    type Error = Error;
    type Future = Ready<Result<Self, Error>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        if Ash::outcome(request).is_none() {
            let (method, path) = (request.method().clone(), request.path().to_owned());
            return ready(Err(Unchecked { method, path }.into()));
        }
        ready(Outcome::<Ash>::require_facts(request).map(Self).map_err(reject))
    }
}

/// The error for a request that no middleware checked.
///
/// For an `Option<VerifiedRequest>`, actix-web discards this error, and nothing is wrong. So the
/// mistake is logged only when the error becomes a response. The error holds no `HttpRequest`,
/// because actix-web's routing panics while a clone of the request exists.
#[derive(Debug)]
struct Unchecked {
    method: Method,
    path: String,
}

impl ResponseError for Unchecked {
    fn error_response(&self) -> HttpResponse {
        Outcome::<Ash>::unchecked(self.method.as_str(), &self.path)
    }
}

impl fmt::Display for Unchecked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(REFUSED)
    }
}

/// An extractor that verifies the request, and then runs the extractor `E` on its body.
///
/// It works without the middleware, and needs only an [`Ash`] or a `web::Data<Ash>` in the app's
/// data. If that `Ash`'s middleware has already verified the request, the extractor uses that
/// result, so the context is spent only once.
///
/// It must be the handler's only extractor that reads the body. For a WebSocket, use the middleware
/// instead.
///
/// An extractor cannot change the response. So without the middleware, no answer is kept, and you
/// must set `Cache-Control: private` yourself on responses that a shared cache must not store.
///
/// ```
/// use actix_web::{App, web};
/// use ash_actix::{Ash, MemoryStore, Verified};
///
/// async fn pay(Verified { body: web::Json(amount), facts, .. }: Verified<web::Json<u64>>) -> String {
///     format!("{} paid {amount}", facts.context_id())
/// }
///
/// let ash = Ash::new(MemoryStore::new());
/// let app = App::new().service(ash.context_route()).app_data(ash).route("/pay", web::post().to(pay));
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Verified<E> {
    /// The value from the inner extractor, such as parsed JSON.
    pub body: E,
    /// What verification established about the request.
    pub facts: Facts,
}

impl<E: FromRequest + 'static> FromRequest for Verified<E> {
    type Error = Error;
    type Future = LocalBoxFuture<'static, Result<Self, Error>>;

    fn from_request(request: &HttpRequest, payload: &mut Payload) -> Self::Future {
        let (request, payload) = (request.clone(), payload.take());
        Box::pin(async move {
            let (mut body, _connection) = payload::split(&request, payload);
            let server = find_server(&request)?;
            let (facts, outcome) = match server.require(&request, &mut body).await {
                Ok(verified) => verified,
                Err(response) => {
                    return Err(reject(finish(&server, &request, body, response).await));
                }
            };
            request.extensions_mut().insert(outcome);
            let body =
                E::from_request(&request, &mut into_payload(body)).await.map_err(Into::into)?;
            Ok(Self { body, facts })
        })
    }
}

fn find_server(request: &HttpRequest) -> Result<Server<Ash>, Error> {
    let in_data = || request.app_data::<web::Data<Ash>>().map(web::Data::get_ref);
    let ash = request.app_data::<Ash>().or_else(in_data).map(|ash| ash.0.clone());
    ash.or_else(|| Ash::outcome(request).map(|outcome| outcome.server().clone())).ok_or_else(|| {
        let message = "the Verified extractor found no Ash; add it with `App::app_data`";
        reject(Outcome::<Ash>::misconfigured(request, message))
    })
}

fn reject(response: HttpResponse) -> Error {
    InternalError::from_response(REFUSED, response).into()
}
