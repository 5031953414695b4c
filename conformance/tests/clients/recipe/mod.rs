//! The manual's recipe for reqwest-retry and a token's refresh, against a real server behind a relay.

pub mod as_documented;

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ash_axum::{Ash, MemoryStore};
use ash_client::{Delivery, may_have_run};
use ash_conformance::harness::{install_tls, repository};
use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::{Path, State};
use axum::http::{StatusCode, request::Parts};
use axum::response::{IntoResponse, Response};
use reqwest_middleware::{ClientWithMiddleware, Middleware, Next};
use reqwest_retry::policies::ExponentialBackoff;
use tower::ServiceExt;

use crate::serve;

/// What the relay does to a signed request.
#[derive(Clone, Copy, Debug)]
enum Fault {
    SendsTwice,
    GatewayTimeout,
    BreaksConnection,
    /// The handler runs, its answer is lost, and the token expires.
    TimeoutAndExpiry,
}

#[derive(Default)]
struct Shop {
    valid_token: AtomicU32,
    runs: AtomicU32,
    faults: Mutex<VecDeque<Fault>>,
}

impl Shop {
    async fn start(
        with_books: bool,
        keeps_answers: bool,
    ) -> (Arc<Self>, ClientWithMiddleware, String) {
        let shop = Arc::<Self>::default();
        let mut ash = Ash::builder(MemoryStore::new()).no_rate_limit();
        if with_books {
            ash = ash.books("* /api/*");
        }
        if keeps_answers {
            ash = ash.keep_answers("POST /api/*");
        }
        let ash = ash.build().unwrap();
        let counted = Arc::clone(&shop);
        // The first run answers with the status in the path.
        let handler = move |Path(status): Path<u16>| async move {
            let run = counted.runs.fetch_add(1, SeqCst) + 1;
            (StatusCode::from_u16(if run == 1 { status } else { 200 }).unwrap(), run.to_string())
        };
        let app = Router::new().route("/api/{status}", axum::routing::any(handler));
        let app = app.route_layer(ash.layer()).merge(ash.context_route());
        let url = serve(Router::new().fallback(relay).with_state((Arc::clone(&shop), app))).await;

        install_tls();
        let soon = Duration::from_millis(1);
        let backoff =
            ExponentialBackoff::builder().retry_bounds(soon, soon).build_with_max_retries(3);
        let http = reqwest::Client::builder().no_proxy();
        let sign_in = SignIn { token: 0.into(), shop: Arc::clone(&shop) };
        let client = as_documented::api_client(http, backoff, sign_in).unwrap();
        client.get(format!("{url}/api/200")).send().await.unwrap();
        shop.take_runs();
        (shop, client, url)
    }

    fn take_runs(&self) -> u32 {
        self.runs.swap(0, SeqCst)
    }
}

async fn relay(
    State((shop, app)): State<(Arc<Shop>, Router)>,
    head: Parts,
    body: Bytes,
) -> Response {
    if head.headers["authorization"] != shop.valid_token.load(SeqCst).to_string() {
        return StatusCode::UNAUTHORIZED.into_response();
    }
    let forward = async || {
        let copy = http::Request::from_parts(head.clone(), Body::from(body.clone()));
        app.clone().oneshot(copy).await.unwrap()
    };
    let answer = forward().await;
    let fault = shop.faults.lock().unwrap().pop_front_if(|_| head.uri != "/ash/context");
    match fault {
        None => answer,
        Some(Fault::SendsTwice) => forward().await,
        Some(Fault::GatewayTimeout) => StatusCode::GATEWAY_TIMEOUT.into_response(),
        // This ends the connection's task, and prints nothing.
        Some(Fault::BreaksConnection) => std::panic::resume_unwind(Box::new(())),
        Some(Fault::TimeoutAndExpiry) => {
            shop.valid_token.fetch_add(1, SeqCst);
            StatusCode::GATEWAY_TIMEOUT.into_response()
        }
    }
}

struct SignIn {
    token: AtomicU32,
    shop: Arc<Shop>,
}

#[ash_store::async_trait]
impl Middleware for SignIn {
    async fn handle(
        &self,
        request: reqwest::Request,
        extensions: &mut http::Extensions,
        next: Next<'_>,
    ) -> reqwest_middleware::Result<reqwest::Response> {
        let with_token = || {
            let mut request = request.try_clone().unwrap();
            request.headers_mut().insert("authorization", self.token.load(SeqCst).into());
            request
        };
        let response = next.clone().run(with_token(), extensions).await?;
        if response.status() != StatusCode::UNAUTHORIZED {
            return Ok(response);
        }
        self.token.store(self.shop.valid_token.load(SeqCst), SeqCst);
        next.run(with_token(), extensions).await
    }
}

const SERVERS: [(bool, bool); 4] = [(false, false), (true, false), (false, true), (true, true)];

#[test]
fn the_manual_shows_this_code() {
    let page = std::fs::read_to_string(repository().join("docs/clients.md")).unwrap();
    assert!(page.contains(include_str!("as_documented.rs")));
}

#[tokio::test]
async fn a_write_whose_answer_is_lost_runs_once() {
    for (with_books, keeps_answers) in SERVERS {
        let (shop, client, url) = Shop::start(with_books, keeps_answers).await;
        for fault in [Fault::SendsTwice, Fault::GatewayTimeout, Fault::BreaksConnection] {
            shop.faults.lock().unwrap().push_back(fault);
            let response = client.post(format!("{url}/api/201?{fault:?}")).send().await.unwrap();
            let is_replayed = Delivery::of(&response).unwrap().is_replayed();
            assert_eq!(
                (
                    response.status().as_u16(),
                    is_replayed,
                    may_have_run(&response),
                    shop.take_runs()
                ),
                (if keeps_answers { 201 } else { 452 }, keeps_answers, true, 1),
                "{fault:?}"
            );
        }
    }
}

#[tokio::test]
async fn an_expired_token_is_renewed_unless_the_write_may_have_run() {
    for (with_books, keeps_answers) in SERVERS {
        let (shop, client, url) = Shop::start(with_books, keeps_answers).await;
        let pay = || client.post(format!("{url}/api/201")).send();
        shop.valid_token.fetch_add(1, SeqCst);
        assert_eq!((pay().await.unwrap().status().as_u16(), shop.take_runs()), (201, 1));

        shop.faults.lock().unwrap().push_back(Fault::TimeoutAndExpiry);
        let ending = pay().await;
        assert!(ending.is_err() && may_have_run(&ending), "{ending:?}");
        assert_eq!(shop.take_runs(), 1);
    }
}

#[tokio::test]
async fn a_handlers_503_is_tried_again_only_for_a_read() {
    for (with_books, keeps_answers) in SERVERS {
        let (shop, client, url) = Shop::start(with_books, keeps_answers).await;
        for (method, expected) in [("GET", (200, 2)), ("POST", (503, 1))] {
            let request = client.request(method.parse().unwrap(), format!("{url}/api/503"));
            assert_eq!(
                (request.send().await.unwrap().status().as_u16(), shop.take_runs()),
                expected
            );
        }
    }
}
