//! The JavaScript module as the model's player. It runs in Node, under `driver.mjs`, in lockstep:
//! each line to it says what has happened, and each line back what the module has done about it.

use std::collections::{BTreeMap, VecDeque};
use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, UNIX_EPOCH};

use ash_conformance::harness::repository;
use reqwest::Request;
use serde::Deserialize;
use serde_json::{Value, json};

use super::network::{Arrival, STALL, connect_and_carry};
use super::{Call, Ending, Game};

pub struct Player {
    node: Child,
    replies: Lines<BufReader<ChildStdout>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Reply {
    fetches: Vec<Fetch>,
    endings: BTreeMap<u32, Ending>,
    /// In how many milliseconds the module's next timer is due.
    next_timer: Option<f64>,
    /// The milliseconds by which the wall clock has stepped between tries.
    clock_step: i64,
}

#[derive(Deserialize)]
struct Fetch {
    id: u32,
    method: String,
    url: String,
    headers: Vec<(String, String)>,
    body: String,
}

impl Player {
    pub fn start() -> Self {
        let driver = repository().join("conformance/tests/clients/model/driver.mjs");
        let mut node = Command::new("node");
        let node = node.arg(driver).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut node = node.spawn().expect("Node is installed");
        Self { replies: BufReader::new(node.stdout.take().unwrap()).lines(), node }
    }

    fn tell(&mut self, game: &Game, mut event: Value) -> Reply {
        let (wall, steady) = game.time.client();
        event["wall"] = json!(wall.duration_since(UNIX_EPOCH).unwrap().as_millis());
        event["steady"] = json!((steady - game.time.started).as_millis());
        let line = format!("{event}\n");
        self.node.stdin.as_mut().unwrap().write_all(line.as_bytes()).unwrap();
        let line = self.replies.next().expect("the driver answers").unwrap();
        let reply: Reply = serde_json::from_str(&line).unwrap();
        game.time.step_client(reply.clock_step);
        reply
    }
}

impl Drop for Player {
    fn drop(&mut self) {
        // This closes its input, at whose end it stops.
        let _ = self.node.wait();
    }
}

impl super::Player for Player {
    fn begin(&mut self, game: &Game) {
        self.tell(game, json!({ "begin": game.setup }));
    }

    async fn call(&mut self, game: &Game, calls: &[Call]) -> Vec<Ending> {
        let (mut fetches, mut endings) = (VecDeque::new(), BTreeMap::new());
        let mut event = json!({ "calls": calls });
        loop {
            let reply = self.tell(game, event);
            fetches.extend(reply.fetches);
            endings.extend(reply.endings);
            event = match fetches.pop_front() {
                Some(fetch) => json!({ "arrival": fetch.carry(game).await }),
                None if endings.len() == calls.len() => return endings.into_values().collect(),
                None => {
                    let pause = reply.next_timer.expect("a call that waits has a timer").ceil();
                    tokio::time::sleep(Duration::from_millis(pause as u64)).await;
                    json!({})
                }
            };
        }
    }
}

impl Fetch {
    async fn carry(self, game: &Game) -> Value {
        let mut request = Request::new(self.method.parse().unwrap(), self.url.parse().unwrap());
        for (name, value) in &self.headers {
            let name: http::HeaderName = name.parse().unwrap();
            request.headers_mut().append(name, value.parse().unwrap());
        }
        *request.body_mut() = Some(self.body.into());

        let (response, is_cut) = match connect_and_carry(&game.world, &request).await {
            Arrival::Whole(response) => (response, false),
            Arrival::Cut(response) => (response, true),
            Arrival::Broken => return json!({ "id": self.id }),
            Arrival::Stalled => {
                tokio::time::sleep(STALL).await;
                return json!({ "id": self.id });
            }
            Arrival::Refused => return json!({ "id": self.id, "isRefused": true }),
        };
        let headers: Vec<_> = (response.headers().iter())
            .map(|(name, value)| (name.as_str(), value.to_str().unwrap()))
            .collect();
        let body = (!is_cut).then(|| str::from_utf8(response.body()).unwrap());
        json!({ "id": self.id, "status": response.status().as_u16(), "headers": headers, "body": body })
    }
}
