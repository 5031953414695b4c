//! [`Ash`], the handle through which an application uses the server.

use actix_web::{HttpRequest, Resource, web};
use ash_server::Server;
use ash_server::adapter::Buffered;
use ash_server::prelude::*;

use crate::drain::finish;
use crate::{AnswersMiddleware, AshMiddleware};

/// Issues contexts and verifies requests. Clones are cheap and share the store.
///
/// Create it once, outside the closure that you give to `HttpServer::new`. That closure runs once
/// for each worker. A memory store that is created there knows only its own worker's contexts.
///
/// Clients usually fetch their contexts from the [context route](Self::context_route). To issue a
/// context from your own handler, call [`issue`](Self::issue):
///
/// ```
/// use actix_web::{HttpResponse, web};
/// use ash_actix::{Ash, Draft};
///
/// async fn start_payment(ash: web::Data<Ash>) -> HttpResponse {
///     let issued = async { ash.issue(Draft::new("POST", "/pay")?.metadata("cart 42")?).await };
///     match issued.await {
///         Ok(context) => HttpResponse::Ok().insert_header(("cache-control", "no-store")).json(context),
///         Err(refusal) => ash.refusal_response(refusal),
///     }
/// }
/// # let _ = web::post().to(start_payment);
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

    /// Starts to configure a server. The builder's hooks receive the [`HttpRequest`].
    ///
    /// ```
    /// use actix_web::HttpMessage;
    /// use ash_actix::{Ash, MemoryStore, Mode};
    ///
    /// struct Account(String);
    ///
    /// let ash = Ash::builder(MemoryStore::new())
    ///     .mode(Mode::Strict)
    ///     .user(|request| Some(request.extensions().get::<Account>()?.0.clone()))
    ///     .bind_user("* /api/*")
    ///     .read_env()
    ///     .build()?;
    /// # Ok::<(), ash_actix::ConfigError>(())
    /// ```
    pub fn builder(store: impl Store) -> Builder<Self> {
        Builder::new(store)
    }

    /// The middleware that verifies requests and spends their contexts. It can wrap an app, a scope
    /// or a resource.
    pub fn middleware(&self) -> AshMiddleware {
        self.check_store_is_shared();
        AshMiddleware(self.clone())
    }

    /// The middleware that [keeps answers](Builder::keep_answers). It stores the response that
    /// passes out through it, and a client that resends its request gets that response.
    ///
    /// Wrap it around [`middleware`](Self::middleware), and around all middleware that commits or
    /// changes a response: transactions, sessions, and middleware that hides error details. Wrap
    /// timeouts, compression and CORS around it.
    ///
    /// Once a request's context is spent, everything inside this middleware runs to completion,
    /// even if the client disconnects. This middleware verifies nothing, and has no effect on
    /// routes that keep no answers.
    ///
    /// Set `h1_allow_half_closed(false)` on the `HttpServer`. Otherwise actix-web hides a client's
    /// disconnect, and [`max_calls_left_behind`](Builder::max_calls_left_behind) cannot limit the
    /// handlers that run on.
    ///
    /// ```
    /// use actix_web::{App, web};
    /// use ash_actix::{Ash, MemoryStore};
    /// # let sessions = actix_web::middleware::Identity::default();
    /// # let timeout = actix_web::middleware::Identity::default();
    ///
    /// let ash = Ash::builder(MemoryStore::new()).keep_answers("POST /api/*").build()?;
    /// let api = web::scope("/api").route("/pay", web::post().to(|| async { "paid" }));
    /// let app = App::new()
    ///     .service(ash.context_route())
    ///     .service(api.wrap(ash.middleware()))
    ///     .wrap(sessions)
    ///     .wrap(ash.answers_middleware())
    ///     .wrap(timeout);
    /// # Ok::<(), ash_actix::ConfigError>(())
    /// ```
    pub fn answers_middleware(&self) -> AnswersMiddleware {
        AnswersMiddleware(self.clone())
    }

    /// The route that issues contexts, as a resource for `App::service`. It serves
    /// `POST /ash/context`, unless you set [`Builder::context_path`].
    pub fn context_route(&self) -> Resource {
        self.check_store_is_shared();
        let server = self.0.clone();
        let issue = move |request: HttpRequest, payload: web::Payload| {
            let server = server.clone();
            async move {
                let mut body = Buffered::new(payload.into_inner());
                let response = server.answer_context_request(&request, &mut body).await;
                finish(&server, &request, body, response).await
            }
        };
        web::resource(self.0.mount_context_route()).route(web::post().to(issue))
    }

    /// Issues a context from your own handler. Policies apply as they do on the context route, but
    /// the rate limit and the hooks do not.
    pub async fn issue(&self, draft: Draft) -> Result<IssuedContext, Refusal> {
        self.0.issue(draft).await
    }

    /// Turns a refusal into a response. It uses the [`Builder::on_refusal`] hook if you set one.
    pub fn refusal_response(&self, refusal: Refusal) -> actix_web::HttpResponse {
        self.0.refusal_response(refusal)
    }

    /// Returns the rules that apply to a request with this method and path. Give the full path as
    /// the application receives it, including the prefix of any `scope`.
    ///
    /// ```
    /// # use ash_actix::{Ash, MemoryStore};
    /// let ash = Ash::builder(MemoryStore::new()).keep_answers("* /api/*").build()?;
    /// let rules = ash.rules_for("POST", "/api/orders");
    /// assert!(rules.is_protected && rules.keeps_answer);
    /// assert_eq!(rules.to_string(), "verified; the proof covers the whole body; its answer is kept");
    /// # Ok::<(), ash_actix::ConfigError>(())
    /// ```
    pub fn rules_for(&self, method: &str, path: &str) -> RouteRules {
        self.0.rules_for(method, path)
    }

    /// Waits until the calls in flight on routes that [keep answers](Builder::keep_answers) have
    /// ended, and their answers are stored. Use it for a graceful shutdown.
    ///
    /// The server accepts new calls until the earlier ones have ended. After that, new calls on
    /// those routes get 429, and clients resend them.
    ///
    /// The calls run on actix-web's workers, so await this before the workers stop: in the future
    /// that you give to `shutdown_signal`. That future replaces actix-web's own signal handlers, so
    /// it must first wait for `SIGTERM` itself.
    ///
    /// ```no_run
    /// # use {actix_web::rt::time::timeout, std::time::Duration};
    /// # async fn example(ash: ash_actix::Ash) -> std::io::Result<()> {
    /// # let sigterm = async {};
    /// actix_web::HttpServer::new(actix_web::App::new)
    ///     .shutdown_signal(async move {
    ///         sigterm.await;
    ///         if timeout(Duration::from_secs(25), ash.shutdown()).await.is_err() {
    ///             eprintln!("stopping with {} calls in flight", ash.calls_in_flight());
    ///         }
    ///     })
    ///     .bind("127.0.0.1:3000")?
    ///     .run()
    ///     .await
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

    /// Warns if a worker has created a memory store of its own. actix-web runs the closure of
    /// `HttpServer::new` on each worker's thread. The thread's name has one of two forms, depending
    /// on the runtime that started the server.
    fn check_store_is_shared(&self) {
        let is_worker =
            |name: &str| name.starts_with("actix-server worker") || name.contains("|arbiter:");
        if std::thread::current().name().is_some_and(is_worker) {
            self.0.warn_if_store_is_this_workers(
                "make the store or the `Ash` once, outside the closure given to `HttpServer::new`",
            );
        }
    }
}
