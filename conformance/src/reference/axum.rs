//! The reference server on axum.

use std::io;
use std::net::{SocketAddr, TcpListener};

use ash_axum::Ash;
use ash_core::limits::MAX_BODY_BYTES;
use axum::Router;
use axum::body::Bytes;
use axum::extract::DefaultBodyLimit;
use axum::http::{StatusCode, Uri};
use axum::response::IntoResponse;
use axum::routing::{any, post};
use axum::serve::ListenerExt;

/// The routes.
pub fn routes(ash: &Ash) -> Router {
    let echo = |body: Bytes| async { body };
    let api = Router::new()
        .route("/echo", any(echo))
        .route("/echo/", any(echo))
        .route("/echo/{*rest}", any(echo))
        .route("/work", any(work))
        .route("/orders", post(echo))
        .route("/checkout", post(echo))
        .route("/me", post(echo))
        // As in actix's scope, a request that matches no route is verified before it gets its 404.
        .fallback(|| async { StatusCode::NOT_FOUND })
        .layer(ash.layer());
    let app = Router::new().nest("/api", api).route("/open/echo", any(echo));
    let (app, limit) = (app.merge(ash.context_route()), DefaultBodyLimit::max(MAX_BODY_BYTES));
    if ash.rules_for("POST", "/api/work").keeps_answer {
        // axum boxes the service anew for each call of `layer`, so the two share one.
        app.layer((limit, ash.answers_layer()))
    } else {
        app.layer(limit)
    }
}

async fn work(uri: Uri) -> impl IntoResponse {
    let done = super::work::work(uri.query().unwrap_or_default()).await;
    (StatusCode::from_u16(done.status).expect("three digits"), done.headers, done.body)
}

/// Serves an application until the runtime stops.
pub async fn serve(app: Router, listener: TcpListener) -> io::Result<()> {
    serve_until(app, listener, std::future::pending()).await
}

/// Serves an application until `stop` has ended, and then finishes the requests under way.
pub async fn serve_until(
    app: Router,
    listener: TcpListener,
    stop: impl Future<Output = ()> + Send + 'static,
) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = tokio::net::TcpListener::from_std(listener)?
        .tap_io(|socket| drop(socket.set_nodelay(true)));
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>())
        .with_graceful_shutdown(stop)
        .await
}
