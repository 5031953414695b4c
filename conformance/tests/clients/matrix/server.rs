//! A real ASH server whose handler ends as its path says, behind a gateway that spoils one answer.
//!
//! A path is `/{area}/{fault}/{id}/{ending}`:
//!
//! - The area `kept` has books and keeps answers, `unkept` has neither, and `plain` is without ASH.
//! - The fault strikes the first answer of the handler for this id.
//! - An ending is a status and a kind of body, such as `200-long`. A redirect leads to the ending
//!   that follows it, as in `303-empty/401-short`.
//!
//! `/endings` lists the endings to try, and `/runs` gives each id's runs.

use std::collections::{HashMap, HashSet};
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ash_axum::{Ash, MemoryStore};
use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{Path, Request, State};
use axum::http::{Method, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use axum::{Json, Router};
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tower_http::compression::CompressionLayer;

const BODIES: [&str; 6] = ["empty", "short", "long", "streamed", "compressed", "broken"];
const REDIRECTS: [u16; 5] = [301, 302, 303, 307, 308];
/// More than a kept answer holds, and more than a client reads within a call.
const LONG_BODY_BYTES: usize = 70_000;

/// One run of the handler.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Run {
    pub method: String,
    pub ending: String,
}

#[derive(Default)]
struct Record {
    runs: HashMap<String, Vec<Run>>,
    /// The ids whose fault has struck.
    struck: HashSet<String>,
}

type Shared = Arc<Mutex<Record>>;

/// Every status and every kind of body. With `ASH_FULL_SIZE=1`, every pair of them.
/// `ASH_MATRIX_ENDINGS=204-empty,200-long` names others in their place.
fn endings() -> Vec<String> {
    if let Ok(chosen) = std::env::var("ASH_MATRIX_ENDINGS") {
        return chosen.split(',').map(String::from).collect();
    }
    let is_full_size = std::env::var_os("ASH_FULL_SIZE").is_some_and(|value| value == "1");
    let mut endings = Vec::from(["204-empty", "205-empty", "304-empty"].map(String::from));
    for status in [200, 201, 401, 404, 429, 500, 504].into_iter().chain(REDIRECTS) {
        let next = if REDIRECTS.contains(&status) { "/200-short" } else { "" };
        let bodies = match status {
            _ if is_full_size || status == 200 => &BODIES[..],
            300..400 => &["empty"],
            _ => &["short"],
        };
        endings.extend(bodies.iter().map(|body| format!("{status}-{body}{next}")));
    }
    endings
        .extend(["401-short", "503-short", "200-broken"].map(|next| format!("303-empty/{next}")));
    endings
}

pub fn routes() -> Router {
    let ash = Ash::builder(MemoryStore::new()).no_rate_limit();
    let ash = ash.books("* /kept/*").keep_answers("* /kept/*").build().unwrap();
    let record = Shared::default();
    let area =
        |name| Router::new().route(&format!("/{name}/{{fault}}/{{id}}/{{*ending}}"), any(handle));
    let runs =
        |State(record): State<Shared>| async move { Json(record.lock().unwrap().runs.clone()) };
    (area("kept").merge(area("unkept")).route_layer(ash.layer()).merge(area("plain")))
        .layer(CompressionLayer::new())
        .layer(from_fn_with_state(Arc::clone(&record), gateway))
        .route("/endings", get(Json(endings())))
        .route("/runs", get(runs))
        .with_state(record)
        .merge(ash.context_route())
}

async fn handle(
    State(record): State<Shared>,
    Path((_, id, ending)): Path<(String, String, String)>,
    method: Method,
    uri: axum::http::Uri,
    received: String,
) -> Response {
    let run = Run { method: method.to_string(), ending: ending.clone() };
    record.lock().unwrap().runs.entry(id.clone()).or_default().push(run);

    let (own, next) = ending.split_once('/').unwrap_or((&ending, ""));
    let (status, kind) = own.split_once('-').unwrap();
    let pad = "x".repeat(if kind == "long" { LONG_BODY_BYTES } else { 100 });
    let text = json!({ "id": id, "method": method.as_str(), "pad": pad, "received": received });
    let mut text = Bytes::from(text.to_string());
    let body = match kind {
        "empty" => Body::empty(),
        "streamed" => in_two_parts(text.split_to(50), Ok(text)),
        "broken" => broken_off(text),
        _ => text.into(),
    };
    let mut response = Response::builder().status(status).header("x-id", id);
    if kind != "empty" {
        response = response.header("content-type", "application/json");
    }
    if !next.is_empty() {
        let start = uri.path().strip_suffix(&ending).unwrap();
        response = response.header("location", format!("{start}{next}"));
    }
    response.body(body).unwrap()
}

async fn gateway(State(record): State<Shared>, mut request: Request, next: Next) -> Response {
    let path = request.uri().path().to_owned();
    let [_, _, fault, id, ..] = path.split('/').collect::<Vec<_>>()[..] else {
        return StatusCode::NOT_FOUND.into_response();
    };
    if !path.contains("compressed") {
        request.headers_mut().remove("accept-encoding");
    }
    let response = next.run(request).await;
    let is_handlers = response.headers().contains_key("x-id");
    if fault == "none" || !is_handlers || !record.lock().unwrap().struck.insert(id.to_owned()) {
        return response;
    }
    if fault == "timeout" {
        return StatusCode::GATEWAY_TIMEOUT.into_response();
    }
    let (mut head, body) = response.into_parts();
    if let Some(length) = body.size_hint().exact() {
        head.headers.insert("content-length", length.into());
    }
    match axum::body::to_bytes(body, usize::MAX).await {
        Ok(body) if fault == "cut" && !body.is_empty() => {
            Response::from_parts(head, broken_off(body))
        }
        // This ends the connection's task, and prints nothing.
        _ => std::panic::resume_unwind(Box::new(())),
    }
}

/// Half of the bytes, after which the connection breaks.
fn broken_off(whole: Bytes) -> Body {
    in_two_parts(whole.slice(..whole.len() / 2), Err(io::Error::other("the body broke off")))
}

/// The pause lets the first part leave by itself.
fn in_two_parts(first: Bytes, second: io::Result<Bytes>) -> Body {
    let second = stream::once(async {
        tokio::time::sleep(Duration::from_millis(20)).await;
        second
    });
    Body::from_stream(stream::iter([Ok(first)]).chain(second))
}
