//! Signing in and out. ASH does not tell who is calling; the session does.

use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response, Result};
use axum::routing::get;
use axum::{Json, Router};
use tower_sessions::cookie::SameSite;
use tower_sessions::cookie::time::Duration;
use tower_sessions::{Expiry, MemoryStore, Session, SessionManagerLayer};

use crate::shop::{CUSTOMER_HEADER, Customer, SignIn};

const CUSTOMER: &str = "customer";

/// With several instances, give the sessions a shared store, as you do ASH.
pub(crate) fn layer() -> SessionManagerLayer<MemoryStore> {
    SessionManagerLayer::new(MemoryStore::default())
        .with_name("shop_session")
        .with_http_only(true)
        // Chromium takes such a cookie from this machine without HTTPS. Not every browser does.
        .with_secure(true)
        // The page is another origin of the same site, as shop.example.com is to api.example.com.
        .with_same_site(SameSite::Strict)
        .with_expiry(Expiry::OnInactivity(Duration::hours(8)))
}

/// These are not signed, since only a customer is given contexts. Another site still cannot sign
/// anyone in or out: a browser asks CORS before it sends JSON or a `DELETE`.
pub(crate) fn routes() -> Router {
    Router::new().route("/session", get(current).post(sign_in).delete(sign_out))
}

/// Answers 401 unless the customer whom the page shows is signed in. Otherwise it leaves the
/// [`Customer`] with the request, for ASH's `user` hook and for the handlers.
pub(crate) async fn require_customer(
    session: Session,
    mut request: Request,
    next: Next,
) -> Result<Response> {
    let shown = request.headers().get(CUSTOMER_HEADER);
    let is_shown = |customer: &Customer| shown.is_some_and(|id| id == customer.id());
    let customer = customer(&session).await?.filter(is_shown);
    let customer = customer.ok_or((StatusCode::UNAUTHORIZED, "sign in first"))?;
    request.extensions_mut().insert(customer);
    Ok(next.run(request).await)
}

async fn current(session: Session) -> Result<impl IntoResponse> {
    Ok(([(header::CACHE_CONTROL, "no-store")], Json(customer(&session).await?)))
}

async fn sign_in(session: Session, Json(form): Json<SignIn>) -> Result<Json<Customer>> {
    let customer = Customer::dangerously_trust(form)?;
    // Whoever planted or saw the old id must not become this customer.
    session.cycle_id().await.map_err(store_failed)?;
    session.insert(CUSTOMER, &customer).await.map_err(store_failed)?;
    Ok(Json(customer))
}

async fn sign_out(session: Session) -> Result<StatusCode> {
    session.flush().await.map_err(store_failed)?;
    Ok(StatusCode::NO_CONTENT)
}

async fn customer(session: &Session) -> Result<Option<Customer>, StatusCode> {
    session.get(CUSTOMER).await.map_err(store_failed)
}

fn store_failed(error: tower_sessions::session::Error) -> StatusCode {
    eprintln!("the session store failed: {error}");
    StatusCode::INTERNAL_SERVER_ERROR
}
