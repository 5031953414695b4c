//! A protected API behind a gateway, which misbehaves as a request's headers tell it to.
//!
//! `/api` keeps answers, `/unkept` does not, and `/open` has no ASH. All three have the same routes.

use std::collections::HashSet;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ash_axum::{Ash, MemoryStore};
use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::{DefaultBodyLimit, OriginalUri, Path, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{AppendHeaders, IntoResponse, Response};
use axum::routing::any;
use futures_util::{StreamExt, stream};
use serde_json::{Map, Value, json};
use tokio::sync::Semaphore;
use tower_http::compression::CompressionLayer;

use crate::Server;

pub(crate) struct Api {
    pub(crate) url: String,
    shared: Arc<Shared>,
    _server: Server,
}

struct Shared {
    runs: AtomicUsize,
    /// Each request that has reached the gateway.
    arrivals: Mutex<Vec<Parts>>,
    lost_once: Mutex<HashSet<String>>,
    /// Each permit lets `/wait` answer, or `/events` send an event.
    gate: Semaphore,
}

impl Api {
    pub(crate) fn start() -> Self {
        let shared = Shared::new();
        let server = Server::start(app(&shared));
        Self { url: server.url.clone(), shared, _server: server }
    }

    /// The same API, for a listener of the test's own.
    pub(super) fn router() -> Router {
        app(&Shared::new())
    }

    /// How many handlers have started.
    pub(crate) fn runs(&self) -> usize {
        self.shared.runs.load(SeqCst)
    }

    pub(super) fn wait_for_runs(&self, runs: usize) {
        let deadline = Instant::now() + super::PATIENCE;
        while self.runs() < runs {
            assert!(Instant::now() < deadline, "the handler did not start");
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    pub(super) fn open_gate(&self) {
        self.shared.gate.add_permits(1);
    }

    /// The requests that have arrived since this was last asked.
    pub(crate) fn arrivals(&self) -> Vec<Parts> {
        std::mem::take(&mut self.shared.arrivals.lock().unwrap())
    }

    /// The context of the last request.
    pub(crate) fn last_context_id(&self) -> String {
        text(&self.arrivals().pop().unwrap().headers, "x-ash-context-id").unwrap()
    }
}

impl Shared {
    fn new() -> Arc<Self> {
        let (runs, arrivals, lost_once) = Default::default();
        Arc::new(Self { runs, arrivals, lost_once, gate: Semaphore::new(0) })
    }
}

fn text(headers: &HeaderMap, name: &str) -> Option<String> {
    Some(headers.get(name)?.to_str().unwrap().to_owned())
}

fn user(head: &Parts) -> Option<String> {
    ["authorization", "cookie", "x-api-key"].iter().find_map(|name| text(&head.headers, name))
}

fn app(shared: &Arc<Shared>) -> Router {
    let ash = Ash::builder(MemoryStore::new())
        .books("* /api/*")
        .keep_answers("* /api/*")
        .allow_raw_bodies_on("* /api/*")
        .user(user)
        .no_rate_limit();
    let ash = ash.build().unwrap();
    let routes = Router::new()
        .route("/bytes", any(async |body: Bytes| body))
        .route("/status/{status}", any(status))
        .route("/sign-in", any(sign_in))
        .route("/wait", any(wait))
        .route("/events", any(events))
        .fallback(describe)
        .layer(from_fn_with_state(Arc::clone(shared), count))
        .with_state(Arc::clone(shared));
    let protected = routes.clone().layer(ash.layer());
    let app = Router::new()
        .nest("/api", protected.clone())
        .nest("/unkept", protected)
        .nest("/open", routes)
        .merge(ash.context_route())
        .layer(DefaultBodyLimit::disable())
        .layer(CompressionLayer::new());
    Router::new().fallback_service(app).layer(from_fn_with_state(Arc::clone(shared), gateway))
}

async fn count(State(shared): State<Arc<Shared>>, request: Request, next: Next) -> Response {
    shared.runs.fetch_add(1, SeqCst);
    next.run(request).await
}

/// Answers with what it has read.
async fn describe(
    method: Method,
    OriginalUri(uri): OriginalUri,
    headers: HeaderMap,
    body: Bytes,
) -> impl IntoResponse {
    let values = |name| {
        let values = headers.get_all(name).iter().map(|value| value.to_str().unwrap());
        Value::from(values.collect::<Vec<_>>().join("|"))
    };
    let headers: Map<_, _> = headers.keys().map(|name| (name.to_string(), values(name))).collect();
    let (target, body) = (uri.path_and_query().unwrap().as_str(), String::from_utf8_lossy(&body));
    let json =
        json!({ "method": method.as_str(), "target": target, "headers": headers, "body": body });
    ([("content-type", "application/json")], json.to_string())
}

/// Each header `x-answer-NAME` becomes the response's header `NAME`.
async fn status(Path(status): Path<u16>, headers: HeaderMap) -> impl IntoResponse {
    let asked = headers.iter().filter_map(|(name, value)| {
        Some((name.as_str().strip_prefix("x-answer-")?.to_owned(), value.clone()))
    });
    let body = if matches!(status, 204 | 304) { "" } else { "the handler's" };
    (StatusCode::from_u16(status).unwrap(), AppendHeaders(asked.collect::<Vec<_>>()), body)
}

async fn sign_in(name: String) -> impl IntoResponse {
    let cookies = [format!("session={name}; Path=/"), "theme=dark; Path=/".to_owned()];
    AppendHeaders(cookies.map(|cookie| ("set-cookie", cookie)))
}

async fn wait(State(shared): State<Arc<Shared>>) -> &'static str {
    shared.gate.acquire().await.unwrap().forget();
    "waited"
}

/// An endless stream, which sends its first event at once.
async fn events(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    let events = stream::unfold((0, shared), async |(number, shared)| {
        if number > 0 {
            shared.gate.acquire().await.unwrap().forget();
        }
        Some((io::Result::Ok(format!("data: {number}\n\n")), (number + 1, shared)))
    });
    ([("content-type", "text/event-stream")], Body::from_stream(events))
}

/// - `x-context-route: STATUS` answers in place of the context route.
/// - `x-change: PART` changes the method, path, query or body.
/// - `x-lose: HOW` loses each answer, `x-lose-once: HOW` the first for each context, and
///   `x-lose-first: HOW` only the very first. `HOW` is a status, `connection`, or `body`.
async fn gateway(State(shared): State<Arc<Shared>>, request: Request, next: Next) -> Response {
    let (mut head, mut body) = request.into_parts();
    shared.arrivals.lock().unwrap().push(head.clone());
    let headers = head.headers.clone();
    let order = |name| text(&headers, name);
    let answer = |status: &str| {
        let headers = [("retry-after", "0"), ("x-request-id", "r1"), ("location", "/sign-in")];
        (status.parse::<StatusCode>().unwrap(), headers, "the gateway's").into_response()
    };
    if head.uri.path() == "/ash/context" {
        return match order("x-context-route") {
            Some(status) => answer(&status),
            None => next.run(Request::from_parts(head, body)).await,
        };
    }

    let (path, query) = (head.uri.path().to_owned(), head.uri.query().unwrap_or("").to_owned());
    head.extensions.remove::<OriginalUri>();
    match order("x-change").as_deref() {
        Some("method") => head.method = Method::PUT,
        Some("path") => head.uri = format!("{path}/more?{query}").parse().unwrap(),
        Some("query") => head.uri = format!("{path}?{query}&key=secret").parse().unwrap(),
        Some("body") => body = "[2]".into(),
        _ => {}
    }
    let response = next.run(Request::from_parts(head, body)).await;

    let is_first = |_: &String| {
        shared.lost_once.lock().unwrap().insert(order("x-ash-context-id").unwrap_or_default())
    };
    let is_very_first = |_: &String| shared.lost_once.lock().unwrap().insert("any".to_owned());
    let loss = order("x-lose").or(order("x-lose-once").filter(is_first));
    match loss.or(order("x-lose-first").filter(is_very_first)).as_deref() {
        None => response,
        // This ends the connection's task, and prints nothing.
        Some("connection") => std::panic::resume_unwind(Box::new(())),
        Some("body") => {
            let start = stream::iter([Ok("the start")]);
            let end = stream::once(async {
                tokio::time::sleep(Duration::from_millis(20)).await;
                Err(io::Error::other("cut"))
            });
            ([("content-length", "100")], Body::from_stream(start.chain(end))).into_response()
        }
        Some(status) => answer(status),
    }
}
