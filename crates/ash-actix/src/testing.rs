//! Helpers for the application's own tests.

use std::net::Ipv4Addr;

use actix_web::body::MessageBody;
use actix_web::dev::{Service, ServiceFactory, ServiceRequest, ServiceResponse};
use actix_web::error::PayloadError;
use actix_web::http::Uri;
use actix_web::http::header::{HeaderName, HeaderValue};
use actix_web::test::{TestRequest, init_service};
use actix_web::{App, Error};
use ash_server::adapter::Probe;
use ash_server::prelude::*;
use futures_util::stream;

use crate::Ash;
use crate::adapter::into_payload;

impl Ash {
    /// Tests that ASH protects the listed routes of `app`. [`RouteCheck`] says how to list them.
    ///
    /// It fails if a route does not pass through ASH, if one of the server's rules matches none of
    /// the routes, or if a sample body lacks a field that its policy names.
    ///
    /// ```
    /// use actix_web::{App, web};
    /// use ash_actix::{Ash, MemoryStore};
    ///
    /// # #[actix_web::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let ash = Ash::builder(MemoryStore::new()).keep_answers("POST /api/*").build()?;
    /// let api = web::scope("/api").route("/pay", web::post().to(|| async { "paid" }));
    /// let app = App::new().service(api.wrap(ash.middleware()));
    ///
    /// ash.check_routes(app, ["POST /api/pay"]).await?;
    /// # Ok(()) }
    /// ```
    pub async fn check_routes<T, B>(
        &self,
        app: App<T>,
        routes: impl Into<RouteCheck>,
    ) -> Result<(), RouteCheckError>
    where
        T: ServiceFactory<
                ServiceRequest,
                Config = (),
                Response = ServiceResponse<B>,
                Error = Error,
                InitError = (),
            > + 'static,
        B: MessageBody,
    {
        let app = init_service(app).await;
        let send = async |probe: Probe| {
            let request = test_request(&probe.method, &probe.uri, probe.headers)?;
            let request = request.peer_addr((Ipv4Addr::LOCALHOST, 0).into()).to_request();
            let unreadable = into_payload(stream::iter([Err(PayloadError::Incomplete(None))]));
            Ok(match app.call(request.replace_payload(unreadable).0).await {
                Ok(response) => response.status().as_u16(),
                Err(error) => error.as_response_error().status_code().as_u16(),
            })
        };
        self.0.check_routes(routes.into(), send).await
    }

    /// Issues a context and returns a request that is signed with it, for testing a handler.
    ///
    /// For a route under `bind_user`, name the user in the draft. Also add to the request whatever
    /// your `user` hook reads, such as an extension or a header.
    ///
    /// ```
    /// use actix_web::{App, HttpMessage, test, web};
    /// use ash_actix::{Ash, Body, Draft, MemoryStore};
    ///
    /// struct Account(String);
    ///
    /// # #[actix_web::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let ash = Ash::builder(MemoryStore::new())
    ///     .user(|request| Some(request.extensions().get::<Account>()?.0.clone()))
    ///     .bind_user("* /*")
    ///     .build()?;
    /// let app = App::new().wrap(ash.middleware()).route("/pay", web::post().to(|| async { "paid" }));
    ///
    /// let draft = Draft::new("POST", "/pay")?.user("kim");
    /// let request = ash.signed_request(draft, Body::Json(b"{}")).await?.to_request();
    /// request.extensions_mut().insert(Account("kim".into()));
    /// assert_eq!(test::call_service(&test::init_service(app).await, request).await.status(), 200);
    /// # Ok(()) }
    /// ```
    pub async fn signed_request(
        &self,
        draft: Draft,
        body: Body<'_>,
    ) -> Result<actix_web::test::TestRequest, Refusal> {
        let head = self.0.sign_for_test(draft, body).await?;
        let request = test_request(&head.method, &head.uri, head.bound_headers)
            .map_err(|why| Refusal::new(ErrorCode::Validation, why))?;
        Ok((head.headers.into_iter())
            .fold(request, |request, header| request.insert_header(header))
            .peer_addr(head.peer)
            .set_payload(body.as_bytes().to_vec()))
    }
}

/// `TestRequest` panics on an invalid URI or header, so this function parses them first.
fn test_request(
    method: &str,
    uri: &str,
    headers: Vec<(String, impl AsRef<[u8]>)>,
) -> Result<TestRequest, &'static str> {
    let method = method.parse().ok().filter(|_| uri.parse::<Uri>().is_ok());
    let method = method.ok_or("the endpoint is not valid HTTP")?;
    let mut request = TestRequest::with_uri(uri).method(method);
    for (name, value) in headers {
        let header =
            HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_ref()).ok());
        request = request.append_header(header.ok_or("a header is not valid HTTP")?);
    }
    Ok(request)
}
