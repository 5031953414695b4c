//! A shop with the layers that real applications put around ASH. From the outside in:
//!
//! compression, a timeout, the answers layer, a timeout, compression, a layer that renews tokens, an
//! error mask, a panic catcher, sessions, transactions, and verification.

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use ash_conformance::harness::{Api, Call, wait_until};
use sqlx::sqlite::{SqliteConnectOptions, SqliteSynchronous};
use sqlx::{SqliteConnection, SqlitePool};
use tokio::sync::Semaphore;

use crate::apps::{App, Framework, Probe};

pub const RECEIPT: &str = "paid, and long enough to be worth compressing";
pub const MASKED: &str = "something went wrong";
const SQL_ERROR: &str = "no such column: secret_balance";
const TABLES: &str = "CREATE TABLE accounts (id INTEGER PRIMARY KEY);
    INSERT INTO accounts VALUES (1);
    CREATE TABLE payments (account INTEGER REFERENCES accounts DEFERRABLE INITIALLY DEFERRED)";

/// Which of the optional layers take effect.
#[derive(Clone, Copy, Default)]
pub struct Layers {
    pub timeout_outside: bool,
    pub timeout_inside: bool,
    pub compression_inside: bool,
}

fn time_limit(is_on: bool) -> Duration {
    Duration::from_millis(if is_on { 200 } else { 600_000 })
}

/// What the handlers share with the test.
#[derive(Clone)]
pub struct Backend {
    pool: SqlitePool,
    at_gate: Arc<AtomicUsize>,
    gate: Arc<Semaphore>,
}

impl Backend {
    async fn pass_gate(&self) {
        self.at_gate.fetch_add(1, SeqCst);
        self.gate.acquire().await.unwrap().forget();
    }

    /// The handler's work, for the path `/app/{ending}`. False if it ends in an SQL error.
    async fn pay(&self, transaction: &mut SqliteConnection, ending: &str) -> bool {
        // The database finds an unknown account only when it commits.
        let account = if ending == "commit-fails" { 2 } else { 1 };
        let insert = sqlx::query("INSERT INTO payments VALUES (?)").bind(account);
        insert.execute(transaction).await.unwrap();
        if ending != "commit-stalls" {
            self.pass_gate().await;
        }
        assert!(ending != "panics", "on purpose");
        ending != "fails"
    }

    async fn before_commit(&self, path: &str) {
        if path.ends_with("commit-stalls") {
            self.pass_gate().await;
        }
    }
}

pub struct Shop<F> {
    pub app: App<F>,
    pub api: Api,
    pub cookie: String,
    backend: Backend,
    _folder: tempfile::TempDir,
}

impl<F: ServesShop> Shop<F> {
    pub fn start(layers: Layers) -> Self {
        let (app, folder) = (App::<F>::with(super::keeping), tempfile::tempdir().unwrap());
        let options = SqliteConnectOptions::new().filename(folder.path().join("shop.db"));
        let options = options.create_if_missing(true).synchronous(SqliteSynchronous::Off);
        let pool = app.runtime.block_on(SqlitePool::connect_with(options)).unwrap();
        app.runtime.block_on(sqlx::raw_sql(TABLES).execute(&pool)).unwrap();
        let backend = Backend { pool, at_gate: Arc::default(), gate: Arc::new(Semaphore::new(0)) };

        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let api = Api(listener.local_addr().unwrap());
        let inside_runtime = app.runtime.enter();
        app.ash.clone().serve_shop(backend.clone(), layers, app.probe.clone(), listener);
        drop(inside_runtime);
        let signed_in = api.send(&Call::new("POST /session")).ok();
        let cookie = signed_in.header("set-cookie").unwrap().split(';').next().unwrap().to_owned();
        Self { app, api, cookie, backend, _folder: folder }
    }

    /// With no body, a request is verified as soon as it is polled, and so before any timeout.
    pub fn payment(&self, ending: &str) -> Call {
        Call::new(&format!("POST /app/{ending}")).header("cookie", &self.cookie)
    }

    pub fn wait_for_handler(&self) {
        wait_until("a handler is at the gate", || self.backend.at_gate.swap(0, SeqCst) == 1);
    }

    pub fn let_handler_end(&self) {
        self.backend.gate.add_permits(1);
    }

    /// The number of payments in the database, and in the session.
    pub fn payments(&self) -> (i64, i64) {
        let count = sqlx::query_scalar("SELECT count(*) FROM payments");
        let rows = self.app.runtime.block_on(count.fetch_one(&self.backend.pool)).unwrap();
        let session = self.api.send(&Call::new("GET /session").header("cookie", &self.cookie));
        (rows, session.ok().text().parse().unwrap())
    }
}

pub trait ServesShop: Framework {
    /// Serves the shop in a task of the present runtime.
    fn serve_shop(self, backend: Backend, layers: Layers, probe: Probe, listener: TcpListener);
}

mod on_axum {
    use axum::extract::{Path, Request};
    use axum::http::StatusCode;
    use axum::middleware::{Next, from_fn, map_response};
    use axum::response::{IntoResponse, Response};
    use axum::routing::post;
    use axum::{Extension, Router};
    use tower_http::catch_panic::CatchPanicLayer;
    use tower_http::compression::CompressionLayer;
    use tower_http::timeout::TimeoutLayer;
    use tower_sessions::{MemoryStore, Session, SessionManagerLayer};

    use super::*;

    type Tx = axum_sqlx_tx::Tx<sqlx::Sqlite>;

    struct CommitFailed;

    impl From<sqlx::Error> for CommitFailed {
        fn from(_: sqlx::Error) -> Self {
            Self
        }
    }

    impl IntoResponse for CommitFailed {
        fn into_response(self) -> Response {
            (StatusCode::SERVICE_UNAVAILABLE, "not committed").into_response()
        }
    }

    async fn paid_so_far(session: &Session) -> i64 {
        session.get("paid").await.unwrap().unwrap()
    }

    async fn pay(
        Extension(backend): Extension<Backend>,
        Path(ending): Path<String>,
        session: Session,
        mut transaction: Tx,
    ) -> Response {
        if !backend.pay(&mut transaction, &ending).await {
            let header = [("x-debug", "db7")];
            return (StatusCode::INTERNAL_SERVER_ERROR, header, SQL_ERROR).into_response();
        }
        session.insert("paid", paid_so_far(&session).await + 1).await.unwrap();
        (StatusCode::CREATED, RECEIPT).into_response()
    }

    async fn before_commit(
        Extension(backend): Extension<Backend>,
        request: Request,
        next: Next,
    ) -> Response {
        let path = request.uri().path().to_owned();
        let response = next.run(request).await;
        if response.status().is_success() {
            backend.before_commit(&path).await;
        }
        response
    }

    async fn renew_token(request: Request, next: Next) -> Response {
        let user = request.headers().get("x-demo-user").cloned();
        (user.map(|user| [("x-new-token", user)]), next.run(request).await).into_response()
    }

    async fn mask(response: Response) -> Response {
        match response.status() {
            status @ StatusCode::INTERNAL_SERVER_ERROR => (status, MASKED).into_response(),
            _ => response,
        }
    }

    impl ServesShop for ash_axum::Ash {
        fn serve_shop(self, backend: Backend, layers: Layers, _: Probe, listener: TcpListener) {
            let (state, transactions) =
                Tx::config(backend.pool.clone()).layer_error::<CommitFailed>().setup();
            let sessions = SessionManagerLayer::new(MemoryStore::default());
            let timeout = |is_on| {
                TimeoutLayer::with_status_code(StatusCode::GATEWAY_TIMEOUT, time_limit(is_on))
            };
            let session = post(async |session: Session| session.insert("paid", 0).await.unwrap())
                .get(async |session: Session| paid_so_far(&session).await.to_string());
            let app = Router::new()
                .route("/app/{ending}", post(pay))
                .with_state(state)
                .route_layer(self.layer())
                .layer(from_fn(before_commit))
                .layer(transactions)
                .layer(sessions.clone())
                .layer(CatchPanicLayer::new())
                .layer(map_response(mask))
                .layer(from_fn(renew_token))
                .layer(CompressionLayer::new().gzip(layers.compression_inside))
                .layer(timeout(layers.timeout_inside))
                .layer(self.answers_layer())
                .layer(timeout(layers.timeout_outside))
                .layer(CompressionLayer::new())
                .layer(Extension(backend))
                .route("/session", session.layer(sessions))
                .merge(self.context_route());
            tokio::spawn(ash_conformance::reference::axum::serve(app, listener));
        }
    }
}

mod on_actix {
    use actix_session::storage::MemorySessionStore;
    use actix_session::{Session, SessionMiddleware};
    use actix_web::body::MessageBody;
    use actix_web::cookie::Key;
    use actix_web::dev::{Service, ServiceRequest, ServiceResponse};
    use actix_web::error::{ErrorGatewayTimeout, ErrorServiceUnavailable};
    use actix_web::http::StatusCode;
    use actix_web::middleware::{
        Compress, Condition, ErrorHandlerResponse, ErrorHandlers, Next, from_fn,
    };
    use actix_web::web::{self, Data, Path, ReqData};
    use actix_web::{Error, HttpMessage, HttpResponse, HttpServer};

    use super::*;

    type Tx = Arc<tokio::sync::Mutex<Option<sqlx::Transaction<'static, sqlx::Sqlite>>>>;

    fn paid_so_far(session: &Session) -> i64 {
        session.get("paid").unwrap().unwrap()
    }

    async fn pay(
        backend: Data<Backend>,
        ending: Path<String>,
        session: Session,
        slot: ReqData<Tx>,
    ) -> HttpResponse {
        let mut slot = slot.lock().await;
        let transaction = slot.insert(backend.pool.begin().await.unwrap());
        if !backend.pay(transaction, &ending).await {
            let header = ("x-debug", "db7");
            return HttpResponse::InternalServerError().insert_header(header).body(SQL_ERROR);
        }
        session.insert("paid", paid_so_far(&session) + 1).unwrap();
        HttpResponse::Created().body(RECEIPT)
    }

    /// Commits after a success, as axum-sqlx-tx does.
    async fn transactions(
        backend: Data<Backend>,
        request: ServiceRequest,
        next: Next<impl MessageBody>,
    ) -> Result<ServiceResponse<impl MessageBody>, Error> {
        let slot = Tx::default();
        request.extensions_mut().insert(slot.clone());
        let response = next.call(request).await?;
        if let Some(transaction) = slot.lock().await.take()
            && response.status().is_success()
        {
            backend.before_commit(response.request().path()).await;
            transaction.commit().await.map_err(|_| ErrorServiceUnavailable("not committed"))?;
        }
        Ok(response)
    }

    async fn renew_token(
        request: ServiceRequest,
        next: Next<impl MessageBody>,
    ) -> Result<ServiceResponse<impl MessageBody>, Error> {
        let user = request.headers().get("x-demo-user").cloned();
        let mut response = next.call(request).await?;
        if let Some(user) = user {
            response.headers_mut().insert("x-new-token".parse().unwrap(), user);
        }
        Ok(response)
    }

    fn mask<B>(response: ServiceResponse<B>) -> Result<ErrorHandlerResponse<B>, Error> {
        let masked = response.into_response(HttpResponse::InternalServerError().body(MASKED));
        Ok(ErrorHandlerResponse::Response(masked.map_into_right_body()))
    }

    async fn timeout<T>(
        is_on: bool,
        response: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        tokio::time::timeout(time_limit(is_on), response).await.map_err(ErrorGatewayTimeout)?
    }

    impl ServesShop for ash_actix::Ash {
        fn serve_shop(self, backend: Backend, layers: Layers, probe: Probe, listener: TcpListener) {
            let (store, key) = (MemorySessionStore::default(), Key::generate());
            let app = move || {
                probe.watch_this_thread();
                let sessions = || SessionMiddleware::new(store.clone(), key.clone());
                let shop = web::scope("/app")
                    .route("/{ending}", web::post().to(pay))
                    .wrap(self.middleware())
                    .wrap(from_fn(transactions))
                    .wrap(sessions())
                    .wrap(ErrorHandlers::new().handler(StatusCode::INTERNAL_SERVER_ERROR, mask))
                    .wrap(from_fn(renew_token))
                    .wrap(Condition::new(layers.compression_inside, Compress::default()))
                    .wrap_fn(move |request, inner| {
                        timeout(layers.timeout_inside, inner.call(request))
                    })
                    .wrap(self.answers_middleware())
                    .wrap_fn(move |request, inner| {
                        timeout(layers.timeout_outside, inner.call(request))
                    })
                    .wrap(Compress::default());
                let session = web::resource("/session")
                    .post(async |session: Session| session.insert("paid", 0).map(|()| ""))
                    .get(async |session: Session| paid_so_far(&session).to_string());
                actix_web::App::new()
                    .app_data(Data::new(backend.clone()))
                    .service(self.context_route())
                    .service(shop)
                    .service(session.wrap(sessions()))
            };
            // Only so does actix-web drop the request of a client that has hung up.
            let server = HttpServer::new(app).h1_allow_half_closed(false);
            tokio::spawn(server.workers(1).disable_signals().listen(listener).unwrap().run());
        }
    }
}
