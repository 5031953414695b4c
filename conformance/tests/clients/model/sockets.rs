//! A bare ash-client as the model's player, built on a reqwest client that is told to retry.
//!
//! reqwest retries below every layer, so this takes real sockets, and with them the real clock. The
//! client therefore gets no time to settle a call, and makes its calls one after another.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use ash_client::Client;
use ash_conformance::harness::install_tls;
use ash_conformance::reference;
use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::request::Parts;
use axum::response::Response;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use tokio::sync::Mutex;
use tokio::task::JoinSet;

use super::network::{Arrival, World, carry};
use super::rust::{configure, ending_of, make_call};
use super::{Call, Ending, Game, Retries};
use crate::network::ORIGIN;

/// The client, and the task that serves it.
#[derive(Default)]
pub struct Player(Option<(Client, JoinSet<std::io::Result<()>>)>);

impl super::Player for Player {
    fn begin(&mut self, game: &Game) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let gate = Gate(Arc::clone(&game.world), listener.local_addr().unwrap());
        let app = Router::new().fallback(answer).with_state(Arc::clone(&game.world));
        let mut server = JoinSet::new();
        server.spawn(reference::axum::serve(app, listener));

        install_tls();
        let retry = reqwest::retry::for_host("shop.example").no_budget().classify_fn(|sent| {
            let has_failed = sent.status().is_none_or(|status| status.is_server_error());
            if has_failed { sent.retryable() } else { sent.success() }
        });
        let http =
            reqwest::Client::builder().no_proxy().dns_resolver(gate).pool_max_idle_per_host(0);
        let client = Client::new(http.retry(retry)).unwrap().settle_within(Duration::ZERO);
        self.0 = Some((configure(client, game), server));
    }

    async fn call(&mut self, game: &Game, calls: &[Call]) -> Vec<Ending> {
        let (client, _) = self.0.as_ref().unwrap();
        let try_once = async |call: &Call| {
            let request = client.http().post(format!("{ORIGIN}{}", call.path));
            let request = request.headers(call.headers()).body(call.body());
            ending_of(client.fetch_with(&call.options(), request).await).await
        };
        let mut endings = Vec::new();
        for call in calls {
            endings.push(
                make_call(game, call, game.setup.retries != Retries::Nobody, &try_once).await,
            );
        }
        endings
    }
}

/// Lets a connection reach the listener, unless the world refuses it.
struct Gate(Arc<Mutex<World>>, SocketAddr);

impl Resolve for Gate {
    fn resolve(&self, _: Name) -> Resolving {
        let (world, address) = (Arc::clone(&self.0), self.1);
        Box::pin(async move {
            if world.lock().await.refuses_connection() {
                return Err("the server is down".into());
            }
            Ok(Box::new(std::iter::once(address)) as Addrs)
        })
    }
}

async fn answer(State(world): State<Arc<Mutex<World>>>, head: Parts, body: Bytes) -> Response {
    let url = format!("{ORIGIN}{}", head.uri).parse().unwrap();
    let mut request = reqwest::Request::new(head.method, url);
    (*request.headers_mut(), *request.body_mut()) = (head.headers, Some(body.into()));
    match carry(&world, &request).await {
        Arrival::Whole(response) => response.map(Body::from),
        // This ends the connection's task, and prints nothing.
        _ => std::panic::resume_unwind(Box::new(())),
    }
}
