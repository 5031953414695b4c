//! A shop whose checkout must follow an order, behind a proxy that dislikes 45x statuses.
//!
//! ```text
//! cargo run --example axum_shop
//! cargo run -- request http://127.0.0.1:3000/api/orders --body '{"amount":5,"currency":"EUR"}'
//! ```

use std::net::SocketAddr;

use ash_axum::{Ash, ErrorCode, MemoryStore, Policy, Refusal, Registry, VerifiedRequest};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};

#[derive(serde::Deserialize)]
struct Order {
    amount: u64,
    currency: String,
}

async fn order(request: VerifiedRequest, Json(order): Json<Order>) -> String {
    format!("ordered for {} {} with {}\n", order.amount, order.currency, request.context_id())
}

/// The JSON stays the same, so clients still learn the exact code.
fn standard_status(refusal: &Refusal) -> Option<Response> {
    let status = match refusal.code() {
        ErrorCode::ContextAlreadyUsed => StatusCode::CONFLICT,
        ErrorCode::Canonicalization | ErrorCode::Validation => StatusCode::BAD_REQUEST,
        code if (450..500).contains(&code.status()) => StatusCode::FORBIDDEN,
        _ => return None,
    };
    Some((status, Json(refusal)).into_response())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let policies = Registry::new()
        .with(Policy::new("POST /api/orders")?.required_fields(["amount", "currency"])?)?
        .with(Policy::new("POST /api/checkout")?.must_follow("POST /api/orders")?)?;
    let ash = Ash::builder(MemoryStore::new())
        .policies(policies)
        .on_refusal(standard_status)
        .read_env()
        .build()?;

    let app = Router::new()
        .route("/api/orders", post(order))
        .route("/api/checkout", post(|| async { "paid\n" }))
        .route_layer(ash.layer())
        .merge(ash.context_route());

    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:3000".into());
    let listener = tokio::net::TcpListener::bind(address).await?;
    println!("listening on http://{}", listener.local_addr()?);
    Ok(axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?)
}
