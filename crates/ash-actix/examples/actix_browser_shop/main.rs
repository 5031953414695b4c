//! A shop with sign-in, whose page calls its API from another origin.
//!
//! ```text
//! cargo run -p ash-actix --example actix_browser_shop
//! cargo run -p ash-actix --example actix_browser_shop --features ash-store/redis -- --store redis://127.0.0.1
//! ```
//!
//! A request passes CORS, ASH's answers layer, the session, the sign-in check and ASH's
//! verification, in that order. It then reaches its handler in `api.rs`. This file sets up all five.

mod api;
mod session;
#[cfg(all(test, feature = "test-util"))]
mod tests;

// These know no framework, and are shared with the same example for axum.
#[path = "../../../ash-axum/examples/axum_browser_shop/options.rs"]
mod options;
#[path = "../../../ash-axum/examples/axum_browser_shop/page.rs"]
mod page;
#[path = "../../../ash-axum/examples/axum_browser_shop/shop.rs"]
mod shop;
#[path = "../../../ash-axum/examples/axum_browser_shop/stop.rs"]
mod stop;

use std::error::Error;
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::process::ExitCode;
use std::time::Duration;

use actix_cors::Cors;
use actix_web::body::MessageBody;
use actix_web::dev::{Server, ServiceFactory, ServiceRequest, ServiceResponse};
use actix_web::http::header;
use actix_web::middleware::from_fn;
use actix_web::{App, HttpMessage, HttpResponse, HttpServer, rt, web};
use ash_actix::{Ash, CORS_ALLOW_HEADERS, CORS_EXPOSE_HEADERS, Store};
use clap::Parser;
use tracing_subscriber::filter::LevelFilter;

use crate::options::Options;
use crate::session::{Sessions, require_customer};
use crate::shop::{CUSTOMER_HEADER, Customer, MAX_PICTURE_BYTES, Shop};

fn ash(store: impl Store) -> Result<Ash, Box<dyn Error>> {
    let ash = Ash::builder(store)
        // What was signed for one customer is refused with another's cookie.
        .user(|request| Some(request.extensions().get::<Customer>()?.id().to_owned()))
        .bind_user("* /api/*")
        // The page fetches one book of contexts, so that its later calls take one round trip each.
        .books("* /api/*")
        // The page gets a lost answer again, without a second run of the handler.
        .keep_answers("* /api/*")
        // Only the upload may be something other than JSON or a form.
        .allow_raw_bodies_on("PUT /api/picture")
        .max_body_bytes(MAX_PICTURE_BYTES)
        // Each load of the page asks for a context, and the default is ten a minute.
        .rate_limit(120, Duration::from_secs(60))
        .read_env()
        .build()?;
    Ok(ash)
}

/// Lets only the page call with the customer's cookie. Never reflect the request's own origin here.
fn cors(page: SocketAddr) -> Cors {
    page::origins(page)
        .iter()
        .fold(Cors::default(), |cors, origin| cors.allowed_origin(origin))
        .supports_credentials()
        .allowed_methods(["GET", "POST", "PUT", "DELETE"])
        .allowed_headers(CORS_ALLOW_HEADERS)
        .allowed_header(CUSTOMER_HEADER)
        .expose_headers(CORS_EXPOSE_HEADERS)
        .max_age(3600)
}

/// Of two calls to `wrap`, a request meets the later one first.
fn api_app(
    ash: &Ash,
    shop: &Shop,
    sessions: &Sessions,
    page: SocketAddr,
) -> App<
    impl ServiceFactory<
        ServiceRequest,
        Config = (),
        Response = ServiceResponse<impl MessageBody + use<>>,
        Error = actix_web::Error,
        InitError = (),
    > + use<>,
> {
    let api = web::scope("/api").configure(api::routes).app_data(web::Data::new(shop.clone()));
    App::new()
        .service(api.wrap(ash.middleware()).wrap(from_fn(require_customer)))
        // Whoever gets a context can sign, so the context route is for customers too.
        .service(ash.context_route().wrap(from_fn(require_customer)))
        .service(session::routes())
        .wrap(sessions.middleware())
        // Outside all that saves or changes a response, so that a kept answer is what was sent.
        .wrap(ash.answers_middleware())
        // Outermost, so that the page can also read a refusal.
        .wrap(cors(page))
}

fn serve_api(listener: TcpListener, ash: Ash, page: SocketAddr) -> io::Result<Server> {
    // Like `ash`, these are made outside the factory, so that all workers share them.
    let (shop, sessions) = (Shop::default(), Sessions::new());
    let stop = finish_calls(ash.clone());
    let server = HttpServer::new(move || api_app(&ash, &shop, &sessions, page));
    // Lets ASH see when a client hangs up, so that it can limit the calls that run on.
    Ok(server.h1_allow_half_closed(false).shutdown_signal(stop).listen(listener)?.run())
}

/// After a signal, lets the calls in flight end and their answers be kept. Only then may the
/// workers stop, since that work runs on them.
async fn finish_calls(ash: Ash) {
    stop::signal().await;
    ash.shutdown().await;
}

/// Stands in for the web server or CDN that holds your front end.
fn serve_page(listener: TcpListener, api: SocketAddr) -> io::Result<Server> {
    let app = move || {
        page::files(api).into_iter().fold(App::new(), |app, file| {
            let respond = move || {
                let response = HttpResponse::Ok()
                    .content_type(file.content_type)
                    .insert_header((header::CONTENT_SECURITY_POLICY, page::security_policy(api)))
                    .body(file.text.clone());
                async { response }
            };
            app.route(file.path, web::get().to(respond))
        })
    };
    Ok(HttpServer::new(app).workers(1).disable_signals().listen(listener)?.run())
}

async fn run(options: Options) -> Result<(), Box<dyn Error>> {
    let ash = ash(ash_store::connect(&options.store).await?)?;
    let (api, page) = options.listen()?;
    let page_address = page.local_addr()?;

    rt::spawn(serve_page(page, api.local_addr()?)?);
    let api = serve_api(api, ash.clone(), page_address)?;

    println!("listening on http://{page_address}");
    Ok(stop::with_deadline(api, || ash.calls_in_flight()).await?)
}

#[actix_web::main]
async fn main() -> ExitCode {
    // ASH logs each refusal with its cause.
    tracing_subscriber::fmt().with_max_level(LevelFilter::WARN).with_writer(io::stderr).init();
    if let Err(error) = run(Options::parse()).await {
        eprintln!("error: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
