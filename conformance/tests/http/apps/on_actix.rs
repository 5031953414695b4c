//! The test application on actix-web.

use std::io;
use std::net::TcpListener;

use actix_web::body::SizedStream;
use actix_web::dev::Service;
use actix_web::error::{ErrorGatewayTimeout, ErrorUnauthorized};
use actix_web::middleware::{Compress, DefaultHeaders};
use actix_web::web::{self, Bytes, Data, Form, Json};
use actix_web::{App, HttpResponse, HttpServer};
use ash_actix::{Verified, VerifiedRequest};
use ash_conformance::reference;
use ash_server::prelude::*;
use serde_json::{Value, json};
use tracing::Instrument;

use super::{Fields, Framework, OUTER_TIME_OUT, Probe, describe, mirrored};

impl Framework for ash_actix::Ash {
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
        let counted = || web::post().to(async |probe: Data<Probe>| probe.count(""));
        let api = web::scope("/api").route("/orders", counted()).route("/checkout", counted());
        let app = App::new()
            .app_data(self.clone())
            .app_data(Data::new(probe))
            .service(api.wrap(self.middleware()))
            .route("/late", counted())
            .route(
                "/alone",
                web::post().to(async |_: Verified<Bytes>| HttpResponse::ImATeapot().finish()),
            )
            .wrap_fn(|request, inner| {
                let response =
                    request.headers().contains_key("authorization").then(|| inner.call(request));
                async { response.ok_or_else(|| ErrorUnauthorized("sign in"))?.await }
            });
        actix_web::rt::System::new().block_on(self.check_routes(app, routes))
    }

    fn response(status: u16) -> actix_web::HttpResponse {
        actix_web::HttpResponse::new(status.try_into().unwrap())
    }

    fn serve(
        self,
        probe: Probe,
        listener: TcpListener,
    ) -> impl Future<Output = io::Result<()>> + Send {
        let app = move || {
            probe.watch_this_thread();
            let verified = |probe: Data<Probe>, order: Verified<Json<Value>>| async move {
                probe.count(Json(json!({ "body": order.body.0, "facts": describe(&order.facts) })))
            };
            let facts = |request: VerifiedRequest| async move { Json(describe(&request)) };
            // As actix-ws does, this reads the connection from a task of its own.
            let socket = |mut connection: web::Payload| async {
                use futures_util::StreamExt;
                let reader = actix_web::rt::spawn(async move { connection.next().await.unwrap() });
                tokio::task::yield_now().await;
                let echo = futures_util::stream::once(async { reader.await.unwrap() });
                HttpResponse::SwitchingProtocols().upgrade("websocket").streaming(echo)
            };
            let spawned =
                |body: web::Payload| async { actix_web::rt::spawn(body.to_bytes()).await.unwrap() };
            let mirror = |request: actix_web::HttpRequest| async move {
                let (status, headers) = mirrored::<Self>(&request);
                let mut response = HttpResponse::build(status.try_into().unwrap());
                for header in headers {
                    response.append_header(header);
                }
                response.finish()
            };
            let late =
                |probe: Data<Probe>, body: Bytes, _: Verified<()>| async move { probe.count(body) };
            let gated = async |probe: Data<Probe>| probe.gated().await;
            let panics =
                async |probe: Data<Probe>| -> &str { panic!("{}", probe.count("on purpose")) };
            let halves = async |probe: Data<Probe>, request: actix_web::HttpRequest| {
                let halves = probe.halves(request.query_string() == "short");
                match request.query_string() {
                    "unsized" => HttpResponse::Ok().streaming(halves),
                    _ => HttpResponse::Ok().body(SizedStream::new(22, halves)),
                }
            };
            let timed = web::resource("/gated").to(gated).wrap(self.middleware()).wrap_fn(
                |request, inner| {
                    let response = inner.call(request).instrument(tracing::info_span!("outer"));
                    async {
                        tokio::time::timeout(OUTER_TIME_OUT, response)
                            .await
                            .map_err(ErrorGatewayTimeout)?
                    }
                },
            );
            let outer = web::scope("/outer")
                .service(timed)
                .service(
                    web::resource("/echo").wrap(self.middleware()).to(async |body: String| body),
                )
                .wrap(DefaultHeaders::new().add(("x-outer", "1")))
                .wrap(Compress::default());
            let scope = web::scope("/app")
                .wrap(self.middleware())
                .wrap(self.answers_middleware())
                .route(
                    "/debug",
                    web::to(|facts: VerifiedRequest| async move { format!("{facts:?}") }),
                )
                .route("/gated", web::to(gated))
                .route("/panics", web::to(panics))
                .route("/halves", web::to(halves))
                .route("/spawned", web::to(spawned))
                .route("/mirror", web::to(mirror))
                .route("/json", web::post().to(|body: Json<Value>| async { body }))
                .route("/form", web::post().to(|fields: Form<Fields>| async { Json(fields.0) }))
                .route("/facts", web::to(facts))
                .route(
                    "/maybe",
                    web::to(
                        |request: Option<VerifiedRequest>| async move { Json(request.is_some()) },
                    ),
                )
                .route("/both", web::post().to(verified))
                .service(web::resource("/twice").wrap(self.middleware()).post(facts))
                .route("/socket", web::get().to(socket))
                .default_service(web::to(|probe: Data<Probe>, body: Bytes| async move {
                    probe.count(body)
                }));
            let with_cors =
                web::resource("/cors").wrap(self.middleware()).wrap(actix_cors::Cors::permissive());
            App::new()
                .app_data(self.clone())
                .app_data(Data::new(probe.clone()))
                .configure(|config| reference::actix::routes(&self, config))
                .service(scope)
                .service(outer)
                .route("/alone", web::to(verified))
                .route("/late", web::to(late))
                .route("/forgotten", web::to(facts))
                .service(with_cors.post(HttpResponse::Ok))
        };
        // Only so does actix-web drop the request of a client that has hung up.
        let server = HttpServer::new(app).h1_allow_half_closed(false);
        server.workers(2).disable_signals().listen(listener).unwrap().run()
    }
}
