//! What the application holds.

use actix_web::{HttpRequest, Resource, web};
use ash_server::Server;
use ash_server::adapter::Buffered;
use ash_server::prelude::*;

use crate::drain::finish;
use crate::{AnswersMiddleware, AshMiddleware};

/// Issues contexts and verifies requests. Clones are cheap and share the store.
///
/// Make it once, outside the closure given to `HttpServer::new`. With a memory store made inside,
/// each worker would know only the contexts that it issued itself.
///
/// To issue from a handler of your own, call [`issue`](Self::issue):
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
    /// The default settings on this store.
    pub fn new(store: impl Store) -> Self {
        Self(Server::new(store))
    }

    /// Other settings. Hooks get the [`HttpRequest`].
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

    /// The middleware that verifies requests and spends their contexts, for an app, a scope or
    /// a resource.
    pub fn middleware(&self) -> AshMiddleware {
        self.check_store_is_shared();
        AshMiddleware(self.clone())
    }

    /// The middleware that [keeps answers](Builder::keep_answers). The response that leaves it is
    /// what a client gets when it asks again.
    ///
    /// Wrap it around [`middleware`](Self::middleware) and whatever commits, saves or changes a
    /// response: transactions, sessions and error masks. Wrap timeouts, compression and CORS around
    /// it. Once a request's context is spent, everything inside it runs to its end, even if the
    /// client hangs up. It verifies nothing, and does not change other requests.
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

    /// The resource `POST /ash/context`, or the [`Builder::context_path`], for `App::service`.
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

    /// Issues a context. Policies apply as on the context route; the rate limit and hooks do not.
    pub async fn issue(&self, draft: Draft) -> Result<IssuedContext, Refusal> {
        self.0.issue(draft).await
    }

    /// The response for a refusal: the one from [`Builder::on_refusal`], or the standard one.
    pub fn refusal_response(&self, refusal: Refusal) -> actix_web::HttpResponse {
        self.0.refusal_response(refusal)
    }

    /// Everything that applies to a request with this method and path. The path is as the
    /// application receives it, with the prefix of any `scope`.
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

    /// For a graceful shutdown of a server that [keeps answers](Builder::keep_answers): waits until
    /// the calls in flight have ended and their answers are stored. New calls are served until the
    /// earlier ones have ended. After that they get 429, on which clients send them again.
    ///
    /// That work runs on the server's workers, so wait for it before they stop. `shutdown_signal`
    /// replaces actix-web's own handlers, so also wait there for your platform's `SIGTERM`.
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

    /// How many calls on routes that keep answers are running, or have an answer that is not stored
    /// yet. These are the calls that [`shutdown`](Self::shutdown) waits for.
    pub fn calls_in_flight(&self) -> usize {
        self.0.calls_in_flight()
    }

    /// actix-web runs the closure of `HttpServer::new` on each worker's thread, which has one of
    /// two names, by the runtime that started the server.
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
