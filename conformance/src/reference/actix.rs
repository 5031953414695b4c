//! The reference server on actix-web.

use std::io;
use std::net::TcpListener;

use actix_web::{App, HttpRequest, HttpResponse, HttpServer, web};
use ash_actix::Ash;
use ash_core::limits::MAX_BODY_BYTES;

/// The routes.
pub fn routes(ash: &Ash, config: &mut web::ServiceConfig) {
    let echo = |body: web::Bytes| async { body };
    let api = web::scope("/api")
        .wrap(ash.middleware())
        // In one resource with the next, this path would be matched by a regular expression.
        .service(web::resource("/echo").to(echo))
        .service(web::resource("/echo/{rest:.*}").to(echo))
        .service(web::resource("/work").to(work))
        .service(web::resource(["/orders", "/checkout", "/me"]).post(echo));
    let open = web::resource("/open/echo").to(echo);
    config.app_data(web::PayloadConfig::new(MAX_BODY_BYTES)).service(ash.context_route());
    if ash.rules_for("POST", "/api/work").keeps_answer {
        config.service(api.wrap(ash.answers_middleware()));
        config.service(open.wrap(ash.answers_middleware()));
    } else {
        config.service(api).service(open);
    }
}

async fn work(request: HttpRequest) -> HttpResponse {
    let done = super::work::work(request.query_string()).await;
    let mut response = HttpResponse::build(done.status.try_into().expect("three digits"));
    for header in done.headers {
        response.insert_header(header);
    }
    response.body(done.body)
}

/// Serves the routes until `stop` has ended, and then finishes the requests under way.
pub async fn serve_until(
    ash: Ash,
    listener: TcpListener,
    stop: impl Future<Output = ()> + Send + 'static,
) -> io::Result<()> {
    let app = move || App::new().configure(|config| routes(&ash, config));
    let server = HttpServer::new(app).tcp_nodelay(true).h1_allow_half_closed(false);
    server.shutdown_signal(stop).listen(listener)?.run().await
}
