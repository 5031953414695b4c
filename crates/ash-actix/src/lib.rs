//! Request integrity and replay protection for actix-web.
//!
//! ASH (Application Security Hash) has the client sign each request with a one-time secret, called
//! a *context*. The client fetches the context from your server's *context route*,
//! `POST /ash/context`. ASH's middleware checks the signature (the *proof*) and marks the context
//! as used (*spends* it). Only then does your handler run, so it never sees an altered or replayed
//! request.
//!
//! Depend on this crate to protect an actix-web service. To call such a service, use `ash-client`.
//!
//! **ASH does not authenticate, and it does not replace TLS.** Whoever can fetch or read a context
//! can sign with it.
//!
//! # A working service
//!
//! Put the URL of this crate's repository in place of `REPOSITORY_URL`:
//!
//! ```toml
//! [dependencies]
//! actix-web = "4"
//! ash-actix = { git = "REPOSITORY_URL" }
//! tokio = { version = "1", features = ["full"] } # Only for the graceful stop below.
//! ```
//!
//! ```no_run
//! use actix_web::{App, HttpServer, web};
//! use ash_actix::{Ash, MemoryStore};
//! use std::time::Duration;
//!
//! #[actix_web::main]
//! async fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     // Build this outside the closure below, so that all workers share one store.
//!     let ash = Ash::builder(MemoryStore::new())
//!         .books("* /api/*")
//!         .keep_answers("* /api/*")
//!         .rate_limit(60, Duration::from_secs(60))
//!         .build()?;
//!     let shared = ash.clone();
//!     let server = HttpServer::new(move || {
//!         let order = web::post().to(|order: String| async move { order });
//!         let api = web::scope("/api").route("/orders", order);
//!         App::new()
//!             .service(api.wrap(shared.middleware())) // Verifies requests to this scope.
//!             .service(shared.context_route()) // Issues contexts.
//!             .wrap(shared.answers_middleware()) // Keeps answers.
//!     });
//!     // Lets ASH see when a client hangs up, so that it can limit the calls that run on.
//!     Ok(server.h1_allow_half_closed(false).bind("127.0.0.1:3000")?.run().await?)
//! }
//! ```
//!
//! Handlers read the body as usual. The options name routes by method and full path, including the
//! prefix of any `scope`. `* /api/*` means any method on any path under `/api`.
//!
//! - **[`books`](Builder::books) saves a round trip on each call.** A *book* is a batch of 1,024
//!   contexts, which a client fetches in one request. Each context in it is called a *page*.
//! - **[`keep_answers`](Builder::keep_answers) recovers lost responses.** A *kept answer* is a
//!   response that the server has encrypted and stored, for two minutes by default. If the network
//!   loses the response, the client resends its request and gets the kept answer. The handler does
//!   not run again. A kept answer sets no cookie, so leave out routes such as sign-in.
//! - **[`rate_limit`](Builder::rate_limit) limits requests to the context route.** A book counts as
//!   one request, but a client without books makes one for each call. The default is only 10 a
//!   minute, so set a limit that fits your traffic.
//!
//! # The first call
//!
//! Start the service with `cargo run`, and call it with the `ash` command:
//!
//! ```console
//! $ cargo install --git REPOSITORY_URL ash-cli
//! $ ash request http://127.0.0.1:3000/api/orders --body '{"amount":5}'
//! {"amount":5}
//! ```
//!
//! The command fetches a context, signs the request and sends it. The same request from `curl` has
//! no proof, and gets status 483. An altered body gets 460, and a replay gets 452. Each of these
//! *refusals* has a JSON body that names the cause.
//!
//! In a Rust program, call through `ash-client`. In a browser or Node, use `ashFetch` from
//! `web/ash.js` in that crate. Both use books and recover lost responses by themselves.
//!
//! # The order of middleware
//!
//! The server keeps the response that leaves the [answers middleware](Ash::answers_middleware). So
//! anything that can still change the response, such as a commit that fails, belongs inside that
//! middleware. From the outside in:
//!
//! 1. CORS, compression and timeouts.
//! 2. `ash.answers_middleware()`.
//! 3. Transactions, sessions, and middleware that hides error details.
//! 4. Authentication.
//! 5. `ash.middleware()`, and then the handler.
//!
//! Each `wrap` goes around the earlier ones, so wrap them from 5 up to 1.
//! **A route outside the scope that `ash.middleware()` wraps is not protected.**
//!
//! For a web page on another origin, put [`CORS_ALLOW_HEADERS`] and [`CORS_EXPOSE_HEADERS`] in your
//! CORS settings.
//!
//! # Users
//!
//! Authenticate both the context route and the protected routes. Then tell ASH who the user is, so
//! that nobody can use another user's context:
//!
//! ```
//! use actix_web::{HttpMessage, HttpRequest};
//! use ash_actix::{Ash, MemoryStore};
//!
//! /// Your authentication middleware puts this into the request's extensions.
//! struct Account(String);
//!
//! let account = |request: &HttpRequest| Some(request.extensions().get::<Account>()?.0.clone());
//! let builder = Ash::builder(MemoryStore::new())
//!     .user(account)
//!     .bind_user("* /api/*")
//!     .rate_limit_key(account); // The rate limit counts by account, not by address.
//! ```
//!
//! # The client's address
//!
//! The rate limit counts by the client's IP address. ASH takes the connection's peer address, which
//! actix-web provides with no set-up. If there is none, the context route responds with 500.
//!
//! Behind a reverse proxy, the peer is the proxy, so all clients would share one rate limit. Name
//! the proxy in [`trusted_proxies`](Builder::trusted_proxies), and ASH reads `X-Forwarded-For`. A
//! Unix socket has no peer address, so use [`trust_direct_proxy`](Builder::trust_direct_proxy)
//! there.
//!
//! # Several instances
//!
//! The *store* holds contexts and kept answers, and records which contexts are spent.
//! [`MemoryStore`] serves one process, and is empty after a restart. Several instances must share
//! one store. Add `ash-store` with its feature `redis`, `postgres` or `mysql`:
//!
//! ```toml
//! ash-store = { git = "REPOSITORY_URL", features = ["redis"] }
//! ```
//!
//! ```no_run
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let store = ash_store::connect("redis://127.0.0.1:6379").await?;
//! let builder = ash_actix::Ash::builder(store); // Then the same options as above.
//! # Ok(()) }
//! ```
//!
//! Whoever can read the store can sign requests, so guard it as you would a session store.
//!
//! # A graceful stop
//!
//! On a route that keeps answers, a handler goes on in the background if its client disconnects.
//! [`Ash::shutdown`] waits until those handlers have ended and all answers are stored.
//! They run on actix-web's workers, so call it before the server stops. Add `stop_signal`, and use
//! this in place of the last line of `main`:
//!
//! ```no_run
//! # use actix_web::{App, HttpServer};
//! # use std::time::Duration;
//! use tokio::{signal, time::timeout};
//!
//! # #[actix_web::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let ash = ash_actix::Ash::new(ash_actix::MemoryStore::new());
//! # let server = HttpServer::new(App::new);
//! let stop = async move {
//!     stop_signal().await;
//!     if timeout(Duration::from_secs(20), ash.shutdown()).await.is_err() {
//!         eprintln!("stopping with {} calls in flight", ash.calls_in_flight());
//!     }
//! };
//! Ok(server.shutdown_signal(stop).shutdown_timeout(5).bind("127.0.0.1:3000")?.run().await?)
//! # }
//!
//! /// Waits for `SIGTERM`, which a deploy sends, or for Ctrl-C.
//! async fn stop_signal() {
//!     #[cfg(unix)]
//!     if let Ok(mut terminate) = signal::unix::signal(signal::unix::SignalKind::terminate()) {
//!         return tokio::select! { _ = terminate.recv() => (), _ = signal::ctrl_c() => () };
//!     }
//!     let _ = signal::ctrl_c().await;
//! }
//! ```
//!
//! This gives ASH 20 seconds, and other open requests 5 more. Keep the sum below the time after
//! which your platform kills the process.
//!
//! # Features
//!
//! None is on by default.
//!
//! | Feature | Adds |
//! |---|---|
//! | `metrics` | Counters, gauges and a histogram, through the `metrics` crate |
//! | `test-util` | `Ash::check_routes`, which finds unprotected routes and mistyped patterns, and `Ash::signed_request` for testing handlers |
//! | `v1` | The older and weaker ASHv1 scheme, for migrating its clients |
//!
//! # Where to go next
//!
//! - [`Builder`] has every option. [`Policy`] limits a proof to some JSON fields, or requires one
//!   request to follow another.
//! - [`VerifiedRequest`] tells a handler what was verified. [`Verified`] protects a single handler
//!   without the middleware.
//! - ASH logs refusals and configuration mistakes with `tracing`. Install a subscriber before you
//!   call [`build`](Builder::build).
//! - The manual is in the repository. `docs/guide.md` goes on to tests, roll-out and a checklist
//!   for production. `docs/payments.md` adds an idempotency key, which makes a retry safe even
//!   after a server crash.

#![cfg_attr(docsrs, feature(doc_cfg))]

mod adapter;
mod answers;
mod drain;
mod extract;
mod handle;
mod kept;
mod middleware;
mod payload;
#[cfg(feature = "test-util")]
mod testing;
mod upgrade;

pub use answers::{AnswersFuture, AnswersMiddleware, AnswersService};
pub use ash_server::prelude::*;
pub use extract::{Verified, VerifiedRequest};
pub use handle::Ash;
pub use middleware::{AshMiddleware, AshService};
