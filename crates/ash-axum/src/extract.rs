//! The extractors [`VerifiedRequest`] and [`Verified`].

use std::convert::Infallible;
use std::ops::Deref;

use ash_server::Facts;
use ash_server::adapter::{Adapter, Outcome};
use axum::extract::{FromRef, FromRequest, FromRequestParts, OptionalFromRequestParts, Request};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};

use crate::Ash;
use crate::adapter::{finish, join, split};

/// An extractor for the [`Facts`] about a request that the [layer](Ash::layer) has verified.
///
/// If the layer did not check the request, the extractor rejects it with 500.
/// `Option<VerifiedRequest>` is `None` in that case, and also for a request that report-only mode
/// let through.
///
/// ```
/// use ash_axum::VerifiedRequest;
///
/// async fn pay(request: VerifiedRequest, body: String) -> String {
///     format!("{} signed {body}", request.context_id())
/// }
/// # let _: axum::routing::MethodRouter = axum::routing::post(pay);
/// ```
#[derive(Clone, Debug)]
pub struct VerifiedRequest(Facts);

impl Deref for VerifiedRequest {
    type Target = Facts;

    fn deref(&self) -> &Facts {
        &self.0
    }
}

impl<S: Sync> FromRequestParts<S> for VerifiedRequest {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Response> {
        Outcome::<Ash>::require_facts(parts).map(Self)
    }
}

impl<S: Sync> OptionalFromRequestParts<S> for VerifiedRequest {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Option<Self>, Infallible> {
        Ok(Ash::outcome(parts).and_then(|outcome| outcome.facts().cloned()).map(Self))
    }
}

/// An extractor that verifies the request, and then runs the extractor `E` on its body.
///
/// It works without the layer, and needs only an [`Ash`] in the router's state. If that `Ash`'s
/// layer has already verified the request, the extractor uses that result, so the context is spent
/// only once.
///
/// An extractor cannot change the response. So without the layer, no answer is kept, and you must
/// set `Cache-Control: private` yourself on responses that a shared cache must not store.
///
/// ```
/// use ash_axum::{Ash, MemoryStore, Verified};
/// use axum::{Json, Router, routing::post};
///
/// async fn pay(Verified { body: Json(amount), facts, .. }: Verified<Json<u64>>) -> String {
///     format!("{} paid {amount}", facts.context_id())
/// }
///
/// let ash = Ash::new(MemoryStore::new());
/// let app: Router = Router::new().route("/pay", post(pay)).merge(ash.context_route()).with_state(ash);
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub struct Verified<E> {
    /// The value from the inner extractor, such as parsed JSON.
    pub body: E,
    /// What verification established about the request.
    pub facts: Facts,
}

impl<S, E> FromRequest<S> for Verified<E>
where
    S: Send + Sync,
    Ash: FromRef<S>,
    E: FromRequest<S>,
{
    type Rejection = Response;

    async fn from_request(request: Request, state: &S) -> Result<Self, Response> {
        let (parts, mut body) = split(request);
        let Ash(server) = Ash::from_ref(state);
        match server.require(&parts, &mut body).await {
            Ok((facts, outcome)) => {
                match E::from_request(join(parts, body, outcome), state).await {
                    Ok(body) => Ok(Self { body, facts }),
                    Err(rejection) => Err(rejection.into_response()),
                }
            }
            Err(response) => Err(finish(&server, &parts, body, response).await),
        }
    }
}
