// The guide's service on actix-web. It depends on actix-web, ash-actix, ash-store, tokio, tracing
// and tracing-subscriber. Its test needs the feature `test-util` of ash-actix.

use actix_web::body::MessageBody;
use actix_web::dev::{Payload, ServiceRequest, ServiceResponse};
use actix_web::middleware::{Next, from_fn};
use actix_web::{App, Error, FromRequest, HttpMessage, HttpRequest, HttpServer, error, web};
use ash_actix::{Ash, Builder, Store};
use std::future::{Ready, ready};
use std::sync::atomic::{AtomicU32, Ordering};
use std::{env, io, time::Duration};
use tokio::signal;

fn rules(store: impl Store) -> Builder<Ash> {
    let account = |request: &HttpRequest| Some(request.extensions().get::<Account>()?.0.clone());
    Ash::builder(store)
        .user(account)
        .bind_user("* /api/*")
        .books("* /api/*")
        .keep_answers("* /api/*")
        .rate_limit(60, Duration::from_secs(60))
        .rate_limit_key(account)
}

fn routes(ash: &Ash, config: &mut web::ServiceConfig) {
    let api = web::scope("/api").route("/orders", web::post().to(order));
    config
        .service(api.wrap(ash.middleware()).wrap(from_fn(sign_in)).wrap(ash.answers_middleware()))
        .service(ash.context_route().wrap(from_fn(sign_in)));
}

async fn order(Account(name): Account, body: String) -> String {
    static ORDERS: AtomicU32 = AtomicU32::new(1);
    format!("order {} for {name}: {body}", ORDERS.fetch_add(1, Ordering::Relaxed))
}

struct Account(String);

// Replace this with your own authentication.
impl FromRequest for Account {
    type Error = Error;
    type Future = Ready<Result<Self, Error>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let token = request.headers().get("authorization").filter(|token| *token == "Bearer demo");
        ready(token.map(|_| Self("kim".into())).ok_or_else(|| error::ErrorUnauthorized("sign in")))
    }
}

async fn sign_in(
    account: Account,
    request: ServiceRequest,
    next: Next<impl MessageBody>,
) -> Result<ServiceResponse<impl MessageBody>, Error> {
    request.extensions_mut().insert(account);
    next.call(request).await
}

#[actix_web::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    tracing_subscriber::fmt().init();
    let setting = |name, default: &str| env::var(name).unwrap_or(default.into());
    let mut rules = rules(ash_store::connect(&setting("STORE", "memory")).await?);
    if setting("REPORT_ONLY", "false") == "true" {
        rules = rules.dangerously_report_only();
    }
    // Made outside the closure of `HttpServer::new`, so that all workers share one store.
    let ash = rules.build()?;
    let address = setting("LISTEN", "127.0.0.1:3000");
    Ok(serve(&ash, routes, &address, Duration::from_secs(25)).await?)
}

type Routes = fn(&Ash, &mut web::ServiceConfig);

async fn serve(ash: &Ash, routes: Routes, address: &str, grace: Duration) -> io::Result<()> {
    let (shared, stopping) = (ash.clone(), ash.clone());
    // Workers drop their tasks when they stop, so `shutdown` comes first. It goes on serving.
    let stop = async move {
        stop_signal().await;
        stopping.shutdown().await;
    };
    let server = HttpServer::new(move || App::new().configure(|config| routes(&shared, config)));
    // Lets ASH see when a client hangs up, so that it can limit the calls that run on.
    let mut run = server.h1_allow_half_closed(false).shutdown_signal(stop).bind(address)?.run();
    let deadline = async {
        stop_signal().await;
        tokio::time::sleep(grace).await;
    };
    // Dropping the server would cancel its calls before they are counted, so this borrows it.
    let result = tokio::select! { result = &mut run => result, () = deadline => Ok(()) };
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

#[actix_web::test]
async fn every_route_is_protected() {
    let ash = rules(ash_actix::MemoryStore::new()).build().unwrap();
    let app = App::new().configure(|config| routes(&ash, config));
    let routes = ash_actix::RouteCheck::new(["POST /api/orders"]);
    ash.check_routes(app, routes.header("authorization", "Bearer demo")).await.unwrap();
}
