//! The demo's API and page.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use ash_axum::{Ash, Store};
use ash_core::limits::MAX_BODY_BYTES;
use axum::Router;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::middleware::map_response_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post};

use crate::output::Failure;

const JAVASCRIPT: &str = "text/javascript; charset=utf-8";

/// What the demo's script can see and do behind the API.
#[derive(Default)]
pub(super) struct Controls {
    pub(super) handler_runs: AtomicU32,
    pub(super) lose_next_answer: AtomicBool,
}

pub(super) fn app(
    store: impl Store,
    order: Vec<u8>,
    controls: Arc<Controls>,
) -> Result<Router, Failure> {
    let ash = Ash::builder(store).books("* /api/*").keep_answers("POST /api/*").no_rate_limit();
    let ash = ash.build().map_err(|error| Failure::internal(&error))?;
    Ok(Router::new()
        .route("/api/orders", post(take_order))
        .route("/api/refunds", post(take_order))
        .route_layer(ash.layer())
        .route_layer(ash.answers_layer())
        .route_layer(map_response_with_state(Arc::clone(&controls), unreliable_gateway))
        .with_state(controls)
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .merge(ash.context_route())
        .route("/", file("text/html; charset=utf-8", include_str!("page.html")))
        .route("/page.css", file("text/css; charset=utf-8", include_str!("page.css")))
        .route("/page.js", file(JAVASCRIPT, include_str!("page.js")))
        .route("/wire.js", file(JAVASCRIPT, include_str!("wire.js")))
        .route("/ash.js", file(JAVASCRIPT, ash_client::BROWSER_MODULE))
        .route("/order.json", file("application/json", order)))
}

async fn take_order(State(controls): State<Arc<Controls>>, body: Bytes) -> impl IntoResponse {
    let run = controls.handler_runs.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
    ([("x-run", run.to_string())], format!("the handler read {} bytes", body.len()))
}

/// Stands for a gateway that gives up on a request which has run.
async fn unreliable_gateway(State(controls): State<Arc<Controls>>, response: Response) -> Response {
    if controls.lose_next_answer.swap(false, Ordering::Relaxed) {
        return StatusCode::GATEWAY_TIMEOUT.into_response();
    }
    response
}

fn file(content_type: &'static str, content: impl Into<Bytes>) -> MethodRouter {
    let policy = "default-src 'self'; img-src data:";
    get(([(CONTENT_TYPE, content_type), (CONTENT_SECURITY_POLICY, policy)], content.into()))
}
