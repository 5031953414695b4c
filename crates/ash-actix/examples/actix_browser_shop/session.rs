//! Signing in and out. ASH does not tell who is calling; the session does.

use actix_session::config::BrowserSession;
use actix_session::storage::MemorySessionStore;
use actix_session::{Session, SessionMiddleware};
use actix_web::body::{BoxBody, MessageBody};
use actix_web::cookie::time::SignedDuration;
use actix_web::cookie::{Key, SameSite};
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::http::header;
use actix_web::middleware::Next;
use actix_web::{HttpMessage, HttpResponse, Resource, Result, web};

use crate::shop::{CUSTOMER_HEADER, Customer, SignIn};

const CUSTOMER: &str = "customer";

/// With several instances, give the sessions a shared store, as you do ASH, and one key.
#[derive(Clone)]
pub(crate) struct Sessions {
    store: MemorySessionStore,
    key: Key,
}

impl Sessions {
    pub(crate) fn new() -> Self {
        Self { store: MemorySessionStore::default(), key: Key::generate() }
    }

    pub(crate) fn middleware(&self) -> SessionMiddleware<MemorySessionStore> {
        SessionMiddleware::builder(self.store.clone(), self.key.clone())
            .cookie_name("shop_session".to_owned())
            .cookie_http_only(true)
            // Chromium takes such a cookie from this machine without HTTPS. Not every browser does.
            .cookie_secure(true)
            // The page is another origin of the same site, as shop.example.com is to api.example.com.
            .cookie_same_site(SameSite::Strict)
            .session_lifecycle(BrowserSession::default().state_ttl(SignedDuration::hours(8)))
            .build()
    }
}

/// These are not signed, since only a customer is given contexts. Another site still cannot sign
/// anyone in or out: a browser asks CORS before it sends JSON or a `DELETE`.
pub(crate) fn routes() -> Resource {
    web::resource("/session").get(current).post(sign_in).delete(sign_out)
}

/// Answers 401 unless the customer whom the page shows is signed in. Otherwise it leaves the
/// [`Customer`] with the request, for ASH's `user` hook and for the handlers.
pub(crate) async fn require_customer(
    session: Session,
    request: ServiceRequest,
    next: Next<impl MessageBody + 'static>,
) -> Result<ServiceResponse<BoxBody>> {
    let shown = request.headers().get(CUSTOMER_HEADER);
    let is_shown = |customer: &Customer| shown.is_some_and(|id| id == customer.id());
    let Some(customer) = session.get::<Customer>(CUSTOMER)?.filter(is_shown) else {
        // An `Err` would skip the CORS middleware, and the page could not read it.
        return Ok(request.into_response(HttpResponse::Unauthorized().body("sign in first")));
    };
    request.extensions_mut().insert(customer);
    Ok(next.call(request).await?.map_into_boxed_body())
}

async fn current(session: Session) -> Result<HttpResponse> {
    let customer = session.get::<Customer>(CUSTOMER)?;
    Ok(HttpResponse::Ok().insert_header((header::CACHE_CONTROL, "no-store")).json(customer))
}

async fn sign_in(session: Session, web::Json(form): web::Json<SignIn>) -> Result<HttpResponse> {
    let customer = Customer::dangerously_trust(form)?;
    // Whoever planted or saw the old id must not become this customer.
    session.renew();
    session.insert(CUSTOMER, &customer)?;
    Ok(HttpResponse::Ok().json(customer))
}

async fn sign_out(session: Session) -> HttpResponse {
    session.purge();
    HttpResponse::NoContent().finish()
}
