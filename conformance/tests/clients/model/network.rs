//! A network that drops, delays and duplicates requests, while the world goes on around it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use ash_store::Store;
use axum::body::{Body, to_bytes};
use http::{Method, Response, StatusCode};
use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};
use reqwest::Request;
use tokio::sync::Mutex;
use tower::ServiceExt;

use super::Setup;
use super::ledger::{Entry, Ledger};
use super::server::Server;
use super::time::Time;
use crate::network::body_of;

/// How long a stalled connection takes to break.
pub const STALL: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Weather {
    /// Requests and answers are lost or sent twice, and gateways time out.
    Lossy,
    /// Also: the server restarts, connections stall or are refused, an outer layer answers 401 or
    /// 429, the user changes, both clocks are set, and the client's machine sleeps.
    Stormy,
}

pub struct World {
    pub setup: Setup,
    random: TestRng,
    time: Arc<Time>,
    ledger: Ledger,
    server: Server,
    /// How many more connections are refused before the server is up again.
    refusals_left: i64,
    /// Copies that are still on their way, and whose answers nobody waits for.
    strays: Vec<Request>,
}

impl World {
    pub fn new(setup: Setup, time: &Arc<Time>, ledger: &Ledger) -> Self {
        Self {
            setup,
            random: TestRng::from_seed(RngAlgorithm::ChaCha, &setup.seed.to_le_bytes().repeat(4)),
            time: Arc::clone(time),
            ledger: ledger.clone(),
            server: Server::start(time, ledger),
            refusals_left: 0,
            strays: Vec::new(),
        }
    }

    pub fn pick(&mut self, range: Range<i64>) -> i64 {
        range.start + i64::from(self.random.next_u32()) % (range.end - range.start)
    }

    pub fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.pick(0..choices.len() as i64) as usize]
    }

    pub fn chance(&mut self, percent: i64) -> bool {
        self.pick(0..100) < percent
    }

    pub fn chance_in_storm(&mut self, percent: i64) -> bool {
        self.setup.weather == Weather::Stormy && self.chance(percent)
    }

    /// Lets a few things happen, or none.
    pub async fn go_on(&mut self) {
        while self.chance(45) {
            if self.setup.weather == Weather::Lossy {
                self.pass(1..50, true);
                self.deliver_a_stray().await;
                continue;
            }
            match self.pick(0..17) {
                0..5 => self.pass(1..3000, true),
                5 => self.pass(20_000..90_000, true),
                6..8 => self.pass(250_000..400_000, true),
                8 => self.pass(1000..200_000, false),
                9..11 => {
                    let range = if self.chance(70) { 0..25_000 } else { -600_000..600_000 };
                    let error = self.pick(range);
                    self.time.set_client_error(error);
                }
                11 => {
                    let error = if self.chance(50) { 0 } else { self.pick(-120_000..120_000) };
                    self.time.set_server_error(error);
                }
                12..14 => self.restart(0..2),
                14 => drop(self.server.store.clean_up(self.time.server().into()).await.unwrap()),
                _ => self.deliver_a_stray().await,
            }
        }
    }

    /// Whether the next connection is refused.
    pub fn refuses_connection(&mut self) -> bool {
        let is_down = self.refusals_left > 0;
        self.refusals_left -= i64::from(is_down);
        is_down
    }

    pub async fn deliver_all_strays(&mut self) {
        while !self.strays.is_empty() {
            self.deliver_a_stray().await;
        }
    }

    /// The new server has an empty store, and is up only after some connections have been refused.
    fn restart(&mut self, refusals: Range<i64>) {
        self.pass(1..500, true);
        self.server = Server::start(&self.time, &self.ledger);
        self.refusals_left = self.pick(refusals);
    }

    fn pass(&mut self, milliseconds: Range<i64>, is_client_awake: bool) {
        let milliseconds = self.pick(milliseconds);
        self.time.pass(milliseconds, is_client_awake);
    }

    async fn deliver_a_stray(&mut self) {
        if !self.strays.is_empty() {
            let index = self.pick(0..self.strays.len() as i64) as usize;
            let stray = self.strays.swap_remove(index);
            self.tell(&stray, "a delayed copy arrives".into());
            let runs = self.with_entry(&stray, |entry, _| entry.runs);
            self.deliver(&stray).await;
            self.with_entry(&stray, |entry, id| {
                let was_refused = entry.refused_for_content.iter().any(|refused| refused == id);
                entry.ran_late_despite_refusal |= was_refused && Some(entry.runs) > runs;
            });
        }
    }

    async fn deliver(&mut self, request: &Request) -> Response<Vec<u8>> {
        let is_other = self.setup.has_mixed_instances && self.chance(35);
        let instance = if is_other { &self.server.other_instance } else { &self.server.instance };
        let copy = http::Request::builder().method(request.method()).uri(request.url().path());
        let mut copy = copy.body(Body::from(body_of(request).to_vec())).unwrap();
        *copy.headers_mut() = request.headers().clone();
        let (mut parts, body) = instance.clone().oneshot(copy).await.unwrap().into_parts();
        let body = to_bytes(body, usize::MAX).await.unwrap();
        parts.headers.insert("date", httpdate::fmt_http_date(self.time.server()).parse().unwrap());
        parts.headers.insert("content-length", body.len().into());
        self.with_entry(request, |entry, id| {
            if parts.status == StatusCode::UNSUPPORTED_MEDIA_TYPE && !is_page(id) {
                entry.refused_for_content.push(id.to_owned());
            }
        });
        let name = if is_other { "the other instance" } else { "the server" };
        self.tell(request, format!("{name} says {}", parts.status.as_u16()));
        Response::from_parts(parts, body.into())
    }

    /// Notes that the transport has been handed this request, and says whether its context is new.
    fn note_sent(&self, request: &Request) -> bool {
        let noted = self.with_entry(request, |entry, id| {
            let context = (request.url().path().to_owned(), id.to_owned());
            let is_new = !entry.contexts.contains(&context);
            if is_new {
                entry.contexts.push(context);
            }
            let kind = if is_page(id) { "page" } else { "context" };
            let number = entry.contexts.iter().position(|(_, known)| known == id).unwrap();
            let (method, path) = (request.method(), request.url().path());
            let at = self.time.exact().duration_since(std::time::UNIX_EPOCH).unwrap().as_millis();
            entry.story.push(format!("[{} ms] {method} {path}, {kind} {number}", at % 100_000_000));
            is_new
        });
        noted.unwrap_or(true)
    }

    fn tell(&self, request: &Request, event: String) {
        self.with_entry(request, |entry, _| entry.story.push(event));
    }

    /// Gives the entry and the context's id of a signed request. Others belong to no one call.
    fn with_entry<T>(
        &self,
        request: &Request,
        use_entry: impl FnOnce(&mut Entry, &str) -> T,
    ) -> Option<T> {
        let id = request.headers().get("x-ash-context-id")?.to_str().unwrap();
        let number = match *request.method() {
            Method::GET => request.url().path().rsplit('/').next().unwrap(),
            _ => str::from_utf8(body_of(request)).unwrap().trim(),
        };
        Some(self.ledger.with(number.parse().unwrap(), |entry| use_entry(entry, id)))
    }

    /// What a layer in front of ASH may answer: a sign-in that has expired, or a rate limiter.
    fn outer_refusal(&mut self, request: &Request, is_unseen_copy: bool) -> Option<Arrival> {
        if !self.chance_in_storm(if is_unseen_copy { 12 } else { 5 }) {
            return None;
        }
        let status = self.one_of(&[401, 429]);
        if status == 401 && is_unseen_copy {
            self.with_entry(request, |entry, _| entry.had_401_to_unseen_copy = true);
        }
        let mut response = Response::builder().status(status);
        if status == 429 && self.chance(50) {
            response = response.header("retry-after", 1);
        }
        Some(Arrival::Whole(response.body(Vec::new()).unwrap()))
    }
}

fn is_page(context_id: &str) -> bool {
    context_id.contains('.')
}

/// The client takes a layer that calls `try_clone` for one that retries, so this copies the bytes.
fn copy_of(request: &Request) -> Request {
    let mut copy = Request::new(request.method().clone(), request.url().clone());
    *copy.headers_mut() = request.headers().clone();
    *copy.body_mut() = Some(body_of(request).to_vec().into());
    copy
}

/// What a client gets for a request.
pub enum Arrival {
    Whole(Response<Vec<u8>>),
    /// The connection breaks within this response's body.
    Cut(Response<Vec<u8>>),
    Broken,
    /// The connection breaks after [`STALL`].
    Stalled,
    Refused,
}

/// Opens a connection, and takes a request over it.
pub async fn connect_and_carry(shared: &Mutex<World>, request: &Request) -> Arrival {
    let mut world = shared.lock().await;
    if world.refuses_connection() {
        world.tell(request, "a connection is refused".into());
        return Arrival::Refused;
    }
    drop(world);
    carry(shared, request).await
}

/// Takes a request to the server and its answer back, or not.
pub async fn carry(shared: &Mutex<World>, request: &Request) -> Arrival {
    let arrival = pass_through_proxy(shared, request).await;
    let got = match &arrival {
        Arrival::Whole(response) => response.status().as_u16().to_string(),
        Arrival::Cut(response) => format!("half of a {}", response.status().as_u16()),
        _ => "nothing".into(),
    };
    shared.lock().await.tell(request, format!("the transport gets {got}"));
    arrival
}

/// The lock makes each delivery one step, so that a server has stopped before the next one starts.
async fn pass_through_proxy(shared: &Mutex<World>, request: &Request) -> Arrival {
    let mut world = shared.lock().await;
    let mut is_unseen_copy = !world.note_sent(request) && world.setup.transport_retries;
    loop {
        if let Some(refusal) = world.outer_refusal(request, is_unseen_copy) {
            return refusal;
        }
        drop(world);
        tokio::task::yield_now().await;
        world = shared.lock().await;
        if world.chance(15) {
            world.strays.push(copy_of(request));
        }
        if world.chance(30) {
            world.go_on().await;
        }
        let answer = if world.chance(92) { Some(world.deliver(request).await) } else { None };
        if let Some(answer) = answer.filter(|_| world.chance(75)) {
            if world.chance(15) {
                world.go_on().await;
            }
            // Nobody fetches a read's answer again, so in fair weather it arrives whole.
            let is_cut = !answer.body().is_empty()
                && if request.method() == Method::GET {
                    world.chance_in_storm(20)
                } else {
                    world.chance(5)
                };
            return if is_cut { Arrival::Cut(answer) } else { Arrival::Whole(answer) };
        }
        // The request or its answer was lost. Often the proxy sends it again.
        world.go_on().await;
        match world.pick(0..20) {
            0..2 if world.setup.weather == Weather::Stormy => {
                world.restart(1..5);
                return Arrival::Broken;
            }
            0..6 => return Arrival::Broken,
            6..10 => {
                let status = world.one_of(&[504, 504, 504, 408, 500, 502, 503, 520]);
                return Arrival::Whole(
                    Response::builder().status(status).body(Vec::new()).unwrap(),
                );
            }
            10 if world.setup.weather == Weather::Stormy => return Arrival::Stalled,
            _ => is_unseen_copy = true,
        }
    }
}
