//! [`Ash`], the handle through which an application uses the server.

use ash_server::Server;
use ash_server::prelude::*;
use axum::Router;
use axum::extract::Request;
use axum::routing::post;

use crate::adapter::{finish, split};
use crate::{AnswersLayer, AshLayer};

/// Issues contexts and verifies requests. Clones are cheap and share the store.
///
/// Clients usually fetch their contexts from the [context route](Self::context_route). To issue a
/// context from your own handler, call [`issue`](Self::issue):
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
    /// Creates a server with the default settings.
    ///
    /// The defaults have no books and no kept answers, and allow each address only 10 contexts a
    /// minute. For a real service, use [`builder`](Self::builder).
    pub fn new(store: impl Store) -> Self {
        Self(Server::new(store))
    }

    /// Starts to configure a server. The builder's hooks receive the request's
    /// [`Parts`](axum::http::request::Parts).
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

    /// The layer that [keeps answers](Builder::keep_answers). It stores the response that passes
    /// out through it, and a client that resends its request gets that response.
    ///
    /// Put it outside [`layer`](Self::layer), and outside every layer that commits or changes a
    /// response: transactions, sessions, and layers that hide error details. Put timeouts,
    /// compression and CORS outside it.
    ///
    /// Once a request's context is spent, everything inside this layer runs to completion, even if
    /// the client disconnects. This layer verifies nothing, and has no effect on routes that keep
    /// no answers.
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

    /// The route that issues contexts, as a router to merge into your own. It serves
    /// `POST /ash/context`, unless you set [`Builder::context_path`].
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

    /// Issues a context from your own handler. Policies apply as they do on the context route, but
    /// the rate limit and the hooks do not.
    pub async fn issue(&self, draft: Draft) -> Result<IssuedContext, Refusal> {
        self.0.issue(draft).await
    }

    /// Turns a refusal into a response. It uses the [`Builder::on_refusal`] hook if you set one.
    pub fn refusal_response(&self, refusal: Refusal) -> axum::response::Response {
        self.0.refusal_response(refusal)
    }

    /// Returns the rules that apply to a request with this method and path. Give the full path as
    /// the application receives it, including the prefix of any `nest`.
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

    /// Waits until the calls in flight on routes that [keep answers](Builder::keep_answers) have
    /// ended, and their answers are stored. Use it for a graceful shutdown.
    ///
    /// Call it after axum has stopped. axum's own graceful shutdown does not wait for a call whose
    /// client has disconnected.
    ///
    /// If the server is still listening, it accepts new calls until the earlier ones have ended.
    /// After that, new calls on those routes get 429, and clients resend them.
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

    /// Counts the calls that [`shutdown`](Self::shutdown) waits for. A call on a route that keeps
    /// answers counts until its handler has ended and its answer is stored.
    pub fn calls_in_flight(&self) -> usize {
        self.0.calls_in_flight()
    }
}
