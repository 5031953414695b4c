//! Helpers for the application's own tests.

use std::fmt::Display;
use std::future::poll_fn;
use std::net::{Ipv4Addr, SocketAddr};

use ash_server::adapter::Probe;
use ash_server::prelude::*;
use axum::extract::{ConnectInfo, Request};
use axum::http::Response;
use futures_util::stream;
use tower::Service;

use crate::Ash;

impl Ash {
    /// Tests that ASH protects the listed routes of `app`. [`RouteCheck`] says how to list them.
    ///
    /// It fails if a route does not pass through ASH, if one of the server's rules matches none of
    /// the routes, or if a sample body lacks a field that its policy names.
    ///
    /// ```
    /// use ash_axum::{Ash, MemoryStore};
    /// use axum::{Router, routing::post};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let ash = Ash::builder(MemoryStore::new()).keep_answers("POST /api/*").build()?;
    /// let app = Router::new().route("/api/pay", post(|| async { "paid" })).route_layer(ash.layer());
    ///
    /// ash.check_routes(app, ["POST /api/pay"]).await?;
    /// # Ok(()) }
    /// ```
    pub async fn check_routes<B>(
        &self,
        mut app: impl Service<Request, Response = Response<B>, Error: Display>,
        routes: impl Into<RouteCheck>,
    ) -> Result<(), RouteCheckError> {
        let send = async |probe: Probe| {
            let unreadable = stream::iter([Err::<Vec<u8>, _>("a probe has no body")]);
            let request = Request::builder().method(probe.method.as_str()).uri(probe.uri);
            let request = (probe.headers.into_iter())
                .fold(request, |request, (name, value)| request.header(name, value))
                .extension(ConnectInfo(SocketAddr::from((Ipv4Addr::LOCALHOST, 0))))
                .body(axum::body::Body::from_stream(unreadable))
                .map_err(|error| error.to_string())?;
            poll_fn(|context| app.poll_ready(context)).await.map_err(|error| error.to_string())?;
            let response = app.call(request).await.map_err(|error| error.to_string())?;
            Ok(response.status().as_u16())
        };
        self.0.check_routes(routes.into(), send).await
    }

    /// Issues a context and returns a request that is signed with it, for testing a handler.
    ///
    /// For a route under `bind_user`, name the user in the draft. Also add to the request whatever
    /// your `user` hook reads, such as an extension or a header.
    ///
    /// ```
    /// use ash_axum::{Ash, Body, Draft, MemoryStore};
    /// use axum::{Router, routing::post};
    /// use tower::ServiceExt;
    ///
    /// #[derive(Clone)]
    /// struct Account(String);
    ///
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let ash = Ash::builder(MemoryStore::new())
    ///     .user(|request| Some(request.extensions.get::<Account>()?.0.clone()))
    ///     .bind_user("* /*")
    ///     .build()?;
    /// let app = Router::new().route("/pay", post(|| async { "paid" })).layer(ash.layer());
    ///
    /// let draft = Draft::new("POST", "/pay")?.user("kim");
    /// let mut request = ash.signed_request(draft, Body::Json(b"{}")).await?;
    /// request.extensions_mut().insert(Account("kim".into()));
    /// assert_eq!(app.oneshot(request).await?.status(), 200);
    /// # Ok(()) }
    /// ```
    pub async fn signed_request(&self, draft: Draft, body: Body<'_>) -> Result<Request, Refusal> {
        let head = self.0.sign_for_test(draft, body).await?;
        let request = Request::builder().method(head.method.as_str()).uri(head.uri);
        let request = (head.bound_headers.into_iter())
            .fold(request, |request, (name, value)| request.header(name, value));
        (head.headers.into_iter())
            .fold(request, |request, (name, value)| request.header(name, value))
            .extension(ConnectInfo(head.peer))
            .body(body.as_bytes().to_vec().into())
            .map_err(|error| Refusal::new(ErrorCode::Validation, error.to_string()))
    }
}
