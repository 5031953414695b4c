//! A shop with sign-in, whose page calls its API from another origin.
//!
//! ```text
//! cargo run -p ash-axum --example axum_browser_shop
//! cargo run -p ash-axum --example axum_browser_shop --features ash-store/redis -- --store redis://127.0.0.1
//! ```
//!
//! A request passes CORS, ASH's answers layer, the session, the sign-in check and ASH's
//! verification, in that order. It then reaches its handler in `api.rs`. This file sets up all five.

mod api;
mod options;
mod page;
mod session;
mod shop;
mod stop;
#[cfg(all(test, feature = "test-util"))]
mod tests;

use std::error::Error;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::Duration;

use ash_axum::{Ash, CORS_ALLOW_HEADERS, CORS_EXPOSE_HEADERS, Store};
use axum::http::{HeaderName, HeaderValue, Method, header};
use axum::routing::get;
use axum::{Router, middleware};
use clap::Parser;
use tokio::net::TcpListener;
use tower_http::cors::CorsLayer;

use crate::options::Options;
use crate::shop::{CUSTOMER_HEADER, Customer, MAX_PICTURE_BYTES};

fn ash(store: impl Store) -> Result<Ash, Box<dyn Error>> {
    let ash = Ash::builder(store)
        // What was signed for one customer is refused with another's cookie.
        .user(|request| Some(request.extensions.get::<Customer>()?.id().to_owned()))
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
fn cors(page_origins: Vec<HeaderValue>) -> CorsLayer {
    let headers = CORS_ALLOW_HEADERS.into_iter().chain([CUSTOMER_HEADER]);
    CorsLayer::new()
        .allow_origin(page_origins)
        .allow_credentials(true)
        .allow_methods([Method::GET, Method::POST, Method::PUT, Method::DELETE])
        .allow_headers(Vec::from_iter(headers.map(HeaderName::from_static)))
        .expose_headers(CORS_EXPOSE_HEADERS.map(HeaderName::from_static))
        .max_age(Duration::from_secs(3600))
}

/// A layer covers the routes above it, so a request meets these lines from the last to the first.
fn api_app(ash: &Ash, page_origins: Vec<HeaderValue>) -> Router {
    api::routes()
        .route_layer(ash.layer())
        // Whoever gets a context can sign, so the context route is for customers too.
        .merge(ash.context_route())
        .route_layer(middleware::from_fn(session::require_customer))
        .merge(session::routes())
        .layer(session::layer())
        // Outside all that saves or changes a response, so that a kept answer is what was sent.
        .layer(ash.answers_layer())
        // Outermost, so that the page can also read a refusal.
        .layer(cors(page_origins))
}

/// Stands in for the web server or CDN that holds your front end.
fn page_app(api: SocketAddr) -> Router {
    page::files(api).into_iter().fold(Router::new(), |app, file| {
        let headers = [
            (header::CONTENT_TYPE, file.content_type.to_owned()),
            (header::CONTENT_SECURITY_POLICY, page::security_policy(api)),
        ];
        app.route(file.path, get((headers, file.text)))
    })
}

async fn run(options: Options) -> Result<(), Box<dyn Error>> {
    let ash = ash(ash_store::connect(&options.store).await?)?;
    let (api, page) = options.listen()?;
    let (api, page) = (TcpListener::from_std(api)?, TcpListener::from_std(page)?);
    let page_origins = page::origins(page.local_addr()?);
    let page_origins =
        page_origins.iter().map(|origin| origin.parse()).collect::<Result<_, _>>()?;

    let page_app = page_app(api.local_addr()?);
    // The rate limit needs each caller's address.
    let api_app = api_app(&ash, page_origins).into_make_service_with_connect_info::<SocketAddr>();

    println!("listening on http://{}", page.local_addr()?);
    tokio::spawn(axum::serve(page, page_app).into_future());
    let server = async {
        // First close the listener and finish the open requests. Then wait for the calls whose
        // clients have disconnected, so that their answers are kept.
        axum::serve(api, api_app).with_graceful_shutdown(stop::signal()).await?;
        ash.shutdown().await;
        Ok(())
    };
    Ok(stop::with_deadline(server, || ash.calls_in_flight()).await?)
}

#[tokio::main]
async fn main() -> ExitCode {
    // ASH logs each refusal with its cause.
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    if let Err(error) = run(Options::parse()).await {
        eprintln!("error: {error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}
