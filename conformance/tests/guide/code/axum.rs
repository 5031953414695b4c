use ash_axum::{Ash, Builder, Store};
use axum::extract::{FromRequestParts, Request};
use axum::http::{StatusCode, request::Parts};
use axum::{Router, middleware::map_request, routing::post};
use std::sync::atomic::{AtomicU32, Ordering};
use std::{env, io, net::SocketAddr, time::Duration};
use tokio::signal;

fn rules(store: impl Store) -> Builder<Ash> {
    let account = |request: &Parts| Some(request.extensions.get::<Account>()?.0.clone());
    Ash::builder(store)
        .user(account)
        .bind_user("* /api/*")
        .books("* /api/*")
        .keep_answers("* /api/*")
        .rate_limit(60, Duration::from_secs(60))
        .rate_limit_key(account)
}

fn app(ash: &Ash) -> Router {
    Router::new()
        .route("/api/orders", post(order))
        .route_layer(ash.layer())
        .merge(ash.context_route())
        .route_layer(map_request(sign_in))
        .layer(ash.answers_layer())
}

async fn order(Account(name): Account, body: String) -> String {
    static ORDERS: AtomicU32 = AtomicU32::new(1);
    format!("order {} for {name}: {body}", ORDERS.fetch_add(1, Ordering::Relaxed))
}

#[derive(Clone)]
struct Account(String);

// Replace this with your own authentication.
impl<S: Sync> FromRequestParts<S> for Account {
    type Rejection = StatusCode;

    async fn from_request_parts(request: &mut Parts, _: &S) -> Result<Self, StatusCode> {
        let token = request.headers.get("authorization").filter(|token| *token == "Bearer demo");
        token.map(|_| Self("kim".into())).ok_or(StatusCode::UNAUTHORIZED)
    }
}

async fn sign_in(account: Account, mut request: Request) -> Request {
    request.extensions_mut().insert(account);
    request
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    tracing_subscriber::fmt().init();
    let setting = |name, default: &str| env::var(name).unwrap_or(default.into());
    let mut rules = rules(ash_store::connect(&setting("STORE", "memory")).await?);
    if setting("REPORT_ONLY", "false") == "true" {
        rules = rules.dangerously_report_only();
    }
    let ash = rules.build()?;
    let address = setting("LISTEN", "127.0.0.1:3000");
    Ok(serve(&ash, app(&ash), &address, Duration::from_secs(25)).await?)
}

async fn serve(ash: &Ash, app: Router, address: &str, grace: Duration) -> io::Result<()> {
    let listener = tokio::net::TcpListener::bind(address).await?;
    let service = app.into_make_service_with_connect_info::<SocketAddr>();
    let run = async {
        axum::serve(listener, service).with_graceful_shutdown(stop_signal()).await?;
        ash.shutdown().await;
        Ok(())
    };
    let deadline = async {
        stop_signal().await;
        tokio::time::sleep(grace).await;
    };
    let result = tokio::select! { result = run => result, () = deadline => Ok(()) };
    tracing::info!(calls_left = ash.calls_in_flight(), "stopped");
    result
}

/// Ends at `SIGTERM`, which a deploy sends, or at Ctrl-C.
async fn stop_signal() {
    #[cfg(unix)]
    if let Ok(mut terminate) = signal::unix::signal(signal::unix::SignalKind::terminate()) {
        return tokio::select! { _ = terminate.recv() => (), _ = signal::ctrl_c() => () };
    }
    let _ = signal::ctrl_c().await;
}

#[tokio::test]
async fn every_route_is_protected() {
    let ash = rules(ash_axum::MemoryStore::new()).build().unwrap();
    let routes = ash_axum::RouteCheck::new(["POST /api/orders"]);
    ash.check_routes(app(&ash), routes.header("authorization", "Bearer demo")).await.unwrap();
}
