//! The test application on axum.

use std::io;
use std::net::TcpListener;

use ash_axum::{Verified, VerifiedRequest};
use ash_conformance::reference;
use ash_server::prelude::*;
use axum::body::Bytes;
use axum::extract::Request;
use axum::http::StatusCode;
use axum::routing::{any, get, post};
use axum::{Extension, Form, Json, Router};
use serde_json::{Value, json};
use tower_http::compression::CompressionLayer;
use tower_http::timeout::TimeoutLayer;
use tracing::Instrument;

use super::{Fields, Framework, OUTER_TIME_OUT, Probe, describe, mirrored};

impl Framework for ash_axum::Ash {
    async fn issue(&self, draft: Draft) -> Result<IssuedContext, Refusal> {
        self.issue(draft).await
    }

    async fn shutdown(&self) {
        self.shutdown().await;
    }

    fn calls_in_flight(&self) -> usize {
        self.calls_in_flight()
    }

    fn rules_for(&self, method: &str, path: &str) -> RouteRules {
        self.rules_for(method, path)
    }

    fn check_small_app(self, probe: Probe, routes: RouteCheck) -> Result<(), RouteCheckError> {
        let counted = post(async move || probe.count(()));
        let authenticate = axum::middleware::map_request(async |request: Request| {
            request
                .headers()
                .contains_key("authorization")
                .then_some(request)
                .ok_or(StatusCode::UNAUTHORIZED)
        });
        let api =
            Router::new().route("/orders", counted.clone()).route("/checkout", counted.clone());
        let app = Router::new()
            .nest("/api", api)
            .route_layer(self.layer())
            .route("/late", counted)
            .route("/alone", post(async |_: Verified<Bytes>| StatusCode::IM_A_TEAPOT))
            .layer(authenticate)
            .with_state(self.clone());
        tokio::runtime::Runtime::new().unwrap().block_on(self.check_routes(app, routes))
    }

    fn response(status: u16) -> axum::response::Response {
        http::Response::builder().status(status).body(axum::body::Body::empty()).unwrap()
    }

    async fn serve(self, probe: Probe, listener: TcpListener) -> io::Result<()> {
        let verified = |Extension(probe): Extension<Probe>, order: Verified<Json<Value>>| async move {
            probe.count(Json(json!({ "body": order.body.0, "facts": describe(&order.facts) })))
        };
        let facts = |request: VerifiedRequest| async move { Json(describe(&request)) };
        let socket = |request: Request| async {
            tokio::spawn(async {
                let connection =
                    hyper_util::rt::TokioIo::new(hyper::upgrade::on(request).await.unwrap());
                let (mut reader, mut writer) = tokio::io::split(connection);
                tokio::io::copy(&mut reader, &mut writer).await
            });
            (StatusCode::SWITCHING_PROTOCOLS, [("connection", "upgrade"), ("upgrade", "websocket")])
        };
        let read = |body| async { axum::body::to_bytes(body, usize::MAX).await.unwrap() };
        let spawned = move |body| async move { tokio::spawn(read(body)).await.unwrap() };
        let mirror = |request: http::request::Parts| async move {
            let (status, headers) = mirrored::<Self>(&request);
            (axum::response::AppendHeaders(headers), Self::response(status))
        };
        let take_body = axum::middleware::map_request(move |request: Request| async move {
            let (mut parts, body) = request.into_parts();
            parts.extensions.insert(read(body).await);
            Request::from_parts(parts, axum::body::Body::empty())
        });
        let late = |Extension(probe): Extension<Probe>,
                    Extension(body): Extension<Bytes>,
                    _: Verified<Bytes>| async move { probe.count(body) };
        let gated = any(async |Extension(probe): Extension<Probe>| probe.gated().await);
        let panics = async |Extension(probe): Extension<Probe>| -> () {
            panic!("{}", probe.count("on purpose"))
        };
        let halves = async |Extension(probe): Extension<Probe>, uri: http::Uri| {
            let halves = axum::body::Body::from_stream(probe.halves(uri.query() == Some("short")));
            match uri.query() {
                Some("unsized") => halves,
                _ => axum::body::Body::new(OfKnownLength(halves)),
            }
        };
        let in_span =
            axum::middleware::from_fn(async |request: Request, next: axum::middleware::Next| {
                let mut response = next.run(request).instrument(tracing::info_span!("outer")).await;
                response.headers_mut().insert("x-outer", 1.into());
                response
            });
        let time_out = TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, OUTER_TIME_OUT);
        let outer = Router::new()
            .route(
                "/gated",
                gated.clone().layer::<_, std::convert::Infallible>(self.layer()).layer(time_out),
            )
            .route("/echo", post(async |body: String| body).layer(self.layer()))
            .layer(in_span)
            .layer(CompressionLayer::new());
        let app =
            Router::new()
                .route("/debug", any(|facts: VerifiedRequest| async move { format!("{facts:?}") }))
                .route("/gated", gated)
                .route("/panics", any(panics))
                .route("/halves", any(halves))
                .route("/spawned", any(spawned))
                .route("/mirror", any(mirror))
                .route("/json", post(|Json(body): Json<Value>| async { Json(body) }))
                .route("/form", post(|Form(fields): Form<Fields>| async { Json(fields) }))
                .route("/facts", any(facts))
                .route(
                    "/maybe",
                    any(|request: Option<VerifiedRequest>| async move { Json(request.is_some()) }),
                )
                .route("/both", post(verified))
                .route("/twice", post(facts).layer(self.layer()))
                .route("/socket", get(socket))
                .route(
                    "/{*rest}",
                    any(|Extension(probe): Extension<Probe>, body: Bytes| async move {
                        probe.count(body)
                    }),
                )
                .layer(self.layer())
                .layer(self.answers_layer());
        let app = Router::new()
            .nest("/app", app)
            .nest("/outer", outer)
            .route("/alone", any(verified))
            .route("/late", any(late).layer(take_body))
            .route("/forgotten", any(facts))
            .with_state(self.clone())
            .merge(reference::axum::routes(&self))
            .layer(Extension(probe));
        // This layer answers every OPTIONS request itself, so it is kept off the other routes.
        let cors = tower_http::cors::CorsLayer::permissive();
        let with_cors =
            post(|| async {}).layer::<_, std::convert::Infallible>(self.layer()).layer(cors);
        reference::axum::serve(app.route("/cors", with_cors), listener).await
    }
}

/// The halves with their length, as a proxied response has it.
struct OfKnownLength(axum::body::Body);

impl hyper::body::Body for OfKnownLength {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: std::pin::Pin<&mut Self>,
        context: &mut std::task::Context<'_>,
    ) -> std::task::Poll<Option<Result<hyper::body::Frame<Bytes>, axum::Error>>> {
        std::pin::Pin::new(&mut self.0).poll_frame(context)
    }

    fn size_hint(&self) -> hyper::body::SizeHint {
        hyper::body::SizeHint::with_exact(22)
    }
}
