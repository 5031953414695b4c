//! ash-client as the model's player, as a layer of reqwest-middleware.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use ash_client::{CallEnding, CallOptions, Client, Delivery, may_have_run};
use futures_util::future::join_all;
use http::Extensions;
use reqwest::{Request, Response, StatusCode};
use reqwest_middleware::{ClientWithMiddleware, Middleware, Next};
use reqwest_retry::RetryTransientMiddleware;
use reqwest_retry::policies::ExponentialBackoff;
use tokio::sync::Mutex;

use super::network::{Arrival, STALL, World, connect_and_carry};
use super::{Call, Ending, Game, Retries};
use crate::network::{ORIGIN, broken_connection, cut_body, offline_client};

#[derive(Default)]
pub struct Player(Option<ClientWithMiddleware>);

impl super::Player for Player {
    fn begin(&mut self, game: &Game) {
        let client = configure(offline_client(), game);
        let sign_in = SignIn { world: Arc::clone(&game.world), offline: client.http().clone() };
        let mut layers = client.into_middleware_under(|layers| match game.setup.retries {
            Retries::Layers => layers.with(retry_at_once()).with(sign_in).with(CountTries),
            _ => layers.with(CountTries),
        });
        if game.setup.transport_retries {
            layers = layers.with(retry_at_once());
        }
        self.0 = Some(layers.with(Network(Arc::clone(&game.world))).build());
    }

    async fn call(&mut self, game: &Game, calls: &[Call]) -> Vec<Ending> {
        let client = self.0.as_ref().unwrap();
        let try_once = async |call: &Call| {
            let tries = Tries::default();
            let request = client.post(format!("{ORIGIN}{}", call.path)).headers(call.headers());
            let request = request.body(call.body()).with_extension(call.options());
            let ending = ending_of(request.with_extension(tries.clone()).send().await).await;
            Ending { tries: tries.0.load(Relaxed), ..ending }
        };
        let is_repeated = game.setup.retries == Retries::Application;
        join_all(calls.iter().map(|call| make_call(game, call, is_repeated, &try_once))).await
    }
}

impl Call {
    pub fn headers(&self) -> http::HeaderMap {
        let mut headers = http::HeaderMap::new();
        headers.insert("x-demo-user", self.user.into());
        headers.insert("content-type", self.content_type.parse().unwrap());
        headers
    }

    pub fn body(&self) -> String {
        format!("{:1$}", self.number, self.width)
    }

    pub fn options(&self) -> CallOptions {
        if self.idempotent { CallOptions::new().idempotent() } else { CallOptions::new() }
    }
}

pub fn configure(client: Client, game: &Game) -> Client {
    let time = Arc::clone(&game.time);
    let client = client.time_source(move || {
        let (wall, steady) = time.client();
        (wall, steady.into_std())
    });
    if game.setup.retries == Retries::Nobody { client } else { client.continue_unsettled() }
}

/// Tries a call once, or as [`Retries::Application`] says.
pub async fn make_call(
    game: &Game,
    call: &Call,
    is_repeated: bool,
    try_once: &impl AsyncFn(&Call) -> Ending,
) -> Ending {
    let mut ending = try_once(call).await;
    let deadline = game.time.client().1 + Duration::from_secs(59);
    while is_repeated
        && ending.tries < 3
        && ending.answer.is_none()
        && ending.may_have_run
        && ending.status != Some(401)
        && game.time.client().1 < deadline
    {
        game.time.step_client(call.clock_step);
        ending = Ending { tries: ending.tries + 1, ..try_once(call).await };
    }
    ending
}

pub async fn ending_of(result: Result<Response, impl CallEnding>) -> Ending {
    let failure = |may_have_run| Ending {
        status: None,
        answer: None,
        replayed: false,
        round_trips: None,
        may_have_run,
        tries: 1,
    };
    let response = match result {
        Ok(response) => response,
        Err(error) => return failure(may_have_run(&error)),
    };
    let (status, delivery) = (response.status(), Delivery::of(&response));
    let mut ending = Ending {
        status: Some(status.as_u16()),
        answer: response.headers().get("location").map(|to| to.to_str().unwrap().to_owned()),
        replayed: delivery.is_some_and(Delivery::is_replayed),
        round_trips: delivery.map(Delivery::round_trips),
        ..failure(may_have_run(&response))
    };
    let is_handlers = status.is_success() || response.headers().contains_key("x-ash-verified");
    if is_handlers && ending.answer.is_none() {
        match response.text().await {
            Ok(body) => ending.answer = Some(body),
            Err(error) => return failure(may_have_run(&error)),
        }
    }
    ending
}

/// reqwest-retry. It measures its pauses by the real clock, so a seed repeats only without them.
fn retry_at_once() -> impl Middleware {
    let policy = ExponentialBackoff::builder().retry_bounds(Duration::ZERO, Duration::ZERO);
    RetryTransientMiddleware::new_with_policy(policy.build_with_max_retries(2))
}

/// Tries again after a 401. Sometimes it cannot reach its token server.
struct SignIn {
    world: Arc<Mutex<World>>,
    offline: reqwest::Client,
}

#[ash_store::async_trait]
impl Middleware for SignIn {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        if self.world.lock().await.chance_in_storm(10) {
            self.offline.post("http://tokens.example").send().await?;
        }
        let response = next.clone().run(request.try_clone().unwrap(), extensions).await?;
        if response.status() != StatusCode::UNAUTHORIZED {
            return Ok(response);
        }
        next.run(request, extensions).await
    }
}

#[derive(Clone, Default)]
struct Tries(Arc<AtomicU32>);

/// The layer just above ASH, which counts in a request's [`Tries`].
struct CountTries;

#[ash_store::async_trait]
impl Middleware for CountTries {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        extensions.get::<Tries>().unwrap().0.fetch_add(1, Relaxed);
        next.run(request, extensions).await
    }
}

/// The client's last layer, in place of a socket.
struct Network(Arc<Mutex<World>>);

#[ash_store::async_trait]
impl Middleware for Network {
    async fn handle(
        &self,
        request: Request,
        extensions: &mut Extensions,
        offline: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        match connect_and_carry(&self.0, &request).await {
            Arrival::Whole(response) => Ok(response.into()),
            Arrival::Cut(response) => Ok(response.map(|_| cut_body(Vec::new())).into()),
            Arrival::Broken => Err(broken_connection().await),
            Arrival::Stalled => {
                tokio::time::sleep(STALL).await;
                Err(broken_connection().await)
            }
            Arrival::Refused => offline.run(request, extensions).await,
        }
    }
}
