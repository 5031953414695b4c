//! A wallet that makes each transfer exactly once, even if it is killed in the middle of a call.
//!
//! ```text
//! cargo run -p ash-axum --example wallet
//! cargo run -p ash-axum --example wallet -- --database postgres://user@127.0.0.1/wallet
//! ```
//!
//! This file sets the server up, and `transfers.rs` has the handler. The example `wallet_caller`
//! calls it from Rust and from JavaScript. `docs/payments.md` explains the design.

mod order;
mod transfers;

use std::error::Error;
use std::net::SocketAddr;
use std::time::Duration;

use ash_axum::{Ash, ConfigError, Store};
use axum::extract::Request;
use axum::http::{StatusCode, header, request::Parts};
use axum::{Router, middleware::map_request, routing::post};
use clap::Parser;
use sqlx::AnyPool;

use crate::order::Name;

/// A wallet. At first, alice and bob have 10,000 cents each.
#[derive(Parser)]
struct Options {
    /// The wallet's own database: a SQLite or PostgreSQL URL
    #[arg(long, value_name = "URL", default_value = "sqlite://wallet.db?mode=rwc")]
    database: String,
    /// Where ASH keeps its contexts: memory, or a Redis or SQL URL that all instances share
    #[arg(long, value_name = "URL", default_value = "memory")]
    store: String,
    /// The address to listen on
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:3000")]
    listen: SocketAddr,
}

/// The signed-in user.
#[derive(Clone)]
struct Account(Name);

/// Takes `Authorization: Bearer alice` at its word. Replace this with your own authentication.
async fn sign_in(mut request: Request) -> Result<Request, StatusCode> {
    let value = request.headers().get(header::AUTHORIZATION).and_then(|it| it.to_str().ok());
    let name = value.and_then(|it| Name::try_from(it.strip_prefix("Bearer ")?.to_owned()).ok());
    request.extensions_mut().insert(Account(name.ok_or(StatusCode::UNAUTHORIZED)?));
    Ok(request)
}

fn ash(store: impl Store) -> Result<Ash, ConfigError> {
    let account = |request: &Parts| Some(request.extensions.get::<Account>()?.0.as_str().into());
    Ash::builder(store)
        .user(account)
        .bind_user("* /api/*")
        .books("* /api/*")
        .keep_answers("* /api/*")
        .rate_limit(60, Duration::from_secs(60))
        .rate_limit_key(account)
        .build()
}

fn app(ash: &Ash, database: AnyPool) -> Router {
    Router::new()
        .route("/api/transfers", post(transfers::create))
        .route_layer(ash.layer())
        .merge(ash.context_route())
        .route_layer(map_request(sign_in))
        .layer(ash.answers_layer())
        .with_state(database)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let options = Options::parse();
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();

    sqlx::any::install_default_drivers();
    let database = AnyPool::connect(&options.database).await?;
    sqlx::raw_sql(include_str!("schema.sql")).execute(&database).await?;
    let ash = ash(ash_store::connect(&options.store).await?)?;

    let listener = tokio::net::TcpListener::bind(options.listen).await?;
    println!("listening on http://{}", listener.local_addr()?);
    // No transfer depends on a graceful shutdown, so this leaves it out. The guide shows one.
    let service = app(&ash, database).into_make_service_with_connect_info::<SocketAddr>();
    Ok(axum::serve(listener, service).await?)
}
