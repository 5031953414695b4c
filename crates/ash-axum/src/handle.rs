//! What the application holds.

use ash_server::Server;
use ash_server::prelude::*;
use axum::Router;
use axum::extract::Request;
use axum::routing::post;

use crate::adapter::{finish, split};
use crate::{AnswersLayer, AshLayer};

/// Issues contexts and verifies requests. Clones are cheap and share the store.
///
/// To issue from a handler of your own, call [`issue`](Self::issue):
///
/// ```
/// use ash_axum::{Ash, Draft};
/// use axum::{Json, extract::State, http::header, response::{IntoResponse, Response}};
///
/// async fn start_payment(State(ash): State<Ash>) -> Response {
///     let issued = async { ash.issue(Draft::new("POST", "/pay")?.metadata("cart 42")?).await };
///     match issued.await {
///         Ok(context) => ([(header::CACHE_CONTROL, "no-store")], Json(context)).into_response(),
///         Err(refusal) => ash.refusal_response(refusal),
///     }
/// }
/// # let _: axum::routing::MethodRouter<Ash> = axum::routing::post(start_payment);
/// ```
#[derive(Clone, Debug)]
pub struct Ash(pub(crate) Server<Self>);

impl Ash {
    /// The default settings on this store.
    pub fn new(store: impl Store) -> Self {
        Self(Server::new(store))
    }

    /// Other settings. Hooks get the request's [`Parts`](axum::http::request::Parts).
    ///
    /// ```
    /// use ash_axum::{Ash, MemoryStore, Mode};
    ///
    /// #[derive(Clone)]
    /// struct Account(String);
    ///
    /// let ash = Ash::builder(MemoryStore::new())
    ///     .mode(Mode::Strict)
    ///     .user(|request| Some(request.extensions.get::<Account>()?.0.clone()))
    ///     .bind_user("* /api/*")
    ///     .read_env()
    ///     .build()?;
    /// # Ok::<(), ash_axum::ConfigError>(())
    /// ```
    pub fn builder(store: impl Store) -> Builder<Self> {
        Builder::new(store)
    }

    /// The layer that verifies requests and spends their contexts.
    pub fn layer(&self) -> AshLayer {
        AshLayer(self.clone())
    }

    /// The layer that [keeps answers](Builder::keep_answers). The response that leaves it is what a
    /// client gets when it asks again.
    ///
    /// Put it outside [`layer`](Self::layer) and whatever commits, saves or changes a response:
    /// transactions, sessions and error masks. Put timeouts, compression and CORS outside of it.
    /// Once a request's context is spent, everything inside it runs to its end, even if the client
    /// hangs up. It verifies nothing, and does not change other requests.
    ///
    /// ```
    /// use ash_axum::{Ash, MemoryStore};
    /// use axum::{Router, routing::post};
    /// # let transactions = tower::layer::util::Identity::new();
    /// # let timeout = tower::layer::util::Identity::new();
    ///
    /// let ash = Ash::builder(MemoryStore::new()).keep_answers("POST /api/*").build()?;
    /// let app: Router = Router::new()
    ///     .route("/api/pay", post(|| async { "paid" }))
    ///     .route_layer(ash.layer())
    ///     .layer(transactions)
    ///     .layer(ash.answers_layer())
    ///     .merge(ash.context_route())
    ///     .layer(timeout);
    /// # Ok::<(), ash_axum::ConfigError>(())
    /// ```
    pub fn answers_layer(&self) -> AnswersLayer {
        AnswersLayer(self.clone())
    }

    /// A router with `POST /ash/context`, or the [`Builder::context_path`], to merge into the application's.
    ///
    /// Its rate limit needs the client's address, so serve the application with
    /// `into_make_service_with_connect_info::<SocketAddr>()`.
    pub fn context_route<S: Clone + Send + Sync + 'static>(&self) -> Router<S> {
        let server = self.0.clone();
        let issue = |request: Request| async move {
            let (parts, mut body) = split(request);
            let response = server.answer_context_request(&parts, &mut body).await;
            finish(&server, &parts, body, response).await
        };
        Router::new().route(self.0.mount_context_route(), post(issue))
    }

    /// Issues a context. Policies apply as on the context route; the rate limit and hooks do not.
    pub async fn issue(&self, draft: Draft) -> Result<IssuedContext, Refusal> {
        self.0.issue(draft).await
    }

    /// The response for a refusal: the one from [`Builder::on_refusal`], or the standard one.
    pub fn refusal_response(&self, refusal: Refusal) -> axum::response::Response {
        self.0.refusal_response(refusal)
    }

    /// Everything that applies to a request with this method and path. The path is as the
    /// application receives it, with the prefix of any `nest`.
    ///
    /// ```
    /// # use ash_axum::{Ash, MemoryStore};
    /// let ash = Ash::builder(MemoryStore::new()).keep_answers("* /api/*").build()?;
    /// let rules = ash.rules_for("POST", "/api/orders");
    /// assert!(rules.is_protected && rules.keeps_answer);
    /// assert_eq!(rules.to_string(), "verified; the proof covers the whole body; its answer is kept");
    /// # Ok::<(), ash_axum::ConfigError>(())
    /// ```
    pub fn rules_for(&self, method: &str, path: &str) -> RouteRules {
        self.0.rules_for(method, path)
    }

    /// For a graceful shutdown of a server that [keeps answers](Builder::keep_answers): waits until
    /// the calls in flight have ended and their answers are stored.
    ///
    /// Call it after axum has stopped, which does not wait for a call whose client has hung up. If
    /// the server still listens, new calls are served until the earlier ones have ended. After
    /// that they get 429, on which clients send them again.
    ///
    /// ```no_run
    /// # use std::time::Duration;
    /// # async fn example(ash: ash_axum::Ash, app: axum::Router, listener: tokio::net::TcpListener) -> std::io::Result<()> {
    /// # let sigterm = async {};
    /// axum::serve(listener, app).with_graceful_shutdown(sigterm).await?;
    /// if tokio::time::timeout(Duration::from_secs(25), ash.shutdown()).await.is_err() {
    ///     eprintln!("stopping with {} calls in flight", ash.calls_in_flight());
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn shutdown(&self) {
        self.0.shutdown().await;
    }

    /// How many calls on routes that keep answers are running, or have an answer that is not stored
    /// yet. These are the calls that [`shutdown`](Self::shutdown) waits for.
    pub fn calls_in_flight(&self) -> usize {
        self.0.calls_in_flight()
    }
}
