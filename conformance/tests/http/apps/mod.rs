//! The same test application in each framework: the reference routes, and more.

mod faulty;
mod on_actix;
mod on_axum;
mod probe;

use std::io::{self, Write};
use std::net::TcpListener;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use ash_conformance::harness::{Answer, Api, Call, wait_until};
use ash_conformance::reference;
use ash_server::adapter::Adapter;
use ash_server::prelude::*;
use serde_json::{Value, json};

pub use faulty::{Fault, Faulty};
pub use probe::Probe;

pub const ORDER: &str =
    r#"{"currency":"USD","amount":129.95,"items":[{"price":1},{"price":2}],"note":"hi"}"#;

pub fn echo() -> Call {
    Call::new("POST /api/echo").json(ORDER)
}

pub fn order() -> Call {
    echo().target("/api/orders")
}

/// Beside the reference routes:
///
/// - `/app/{json,form,facts,debug,maybe,both,twice,socket}` and the rest of `/app/*`, behind the middleware;
/// - `/app/spawned`, which reads its body in a task of its own;
/// - `/app/mirror`, which answers with the status in `x-status` and each header sent as `x-set-*`;
/// - `/app/gated`, which waits at the probe's gate, and `/app/panics`;
/// - `/app/halves`, whose body waits there, and which takes the queries `unsized` and `short`;
/// - `/outer/echo`, inside of compression and an added header;
/// - `/outer/gated`, inside of a short time-out and the span `outer`;
/// - the answers layer around `/app`, and none around `/outer`;
/// - `/late`, where other code reads the body before the body extractor does;
/// - `/alone`, with only the body extractor, and `/forgotten`, with only the facts extractor;
/// - `/cors`, behind the middleware and then CORS.
pub trait Framework: Adapter + Clone + std::fmt::Debug + Send + Sync {
    async fn issue(&self, draft: Draft) -> Result<IssuedContext, Refusal>;

    async fn shutdown(&self);

    fn calls_in_flight(&self) -> usize;

    fn rules_for(&self, method: &str, path: &str) -> RouteRules;

    /// Puts a small application to `check_routes`. Its handlers take no argument.
    fn check_small_app(self, probe: Probe, routes: RouteCheck) -> Result<(), RouteCheckError>;

    /// An empty response.
    fn response(status: u16) -> Self::Response;

    fn serve(
        self,
        probe: Probe,
        listener: TcpListener,
    ) -> impl Future<Output = io::Result<()>> + Send;
}

pub struct App<F> {
    pub ash: F,
    pub runtime: tokio::runtime::Runtime,
    api: Api,
    pub probe: Probe,
    seconds_ahead: Arc<AtomicU64>,
    clock_readings: Arc<AtomicU64>,
}

impl<F: Framework> App<F> {
    pub fn start() -> Self {
        Self::with(|builder| builder)
    }

    pub fn with(configure: impl FnOnce(Builder<F>) -> Builder<F>) -> Self {
        Self::on(MemoryStore::new(), configure)
    }

    pub fn on(store: impl Store, configure: impl FnOnce(Builder<F>) -> Builder<F>) -> Self {
        let (probe, seconds_ahead) = (Probe::new(), Arc::<AtomicU64>::default());
        let clock_readings = Arc::<AtomicU64>::default();
        let (ahead, readings) = (Arc::clone(&seconds_ahead), Arc::clone(&clock_readings));
        let clock = move || {
            let now = SystemTime::now() + Duration::from_secs(ahead.load(SeqCst));
            readings.fetch_add(1, SeqCst);
            now
        };
        let builder = configure(reference::builder(store).no_rate_limit().clock(clock));
        let ash = probe.watch(|| builder.build()).unwrap();

        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let api = Api(listener.local_addr().unwrap());
        let watcher = probe.clone();
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.enable_all().on_thread_start(move || watcher.watch_this_thread());
        let runtime = runtime.build().unwrap();
        runtime.spawn(ash.clone().serve(probe.clone(), listener));
        Self { ash, runtime, api, probe, seconds_ahead, clock_readings }
    }

    pub fn hits(&self) -> usize {
        self.probe.hits()
    }

    /// Sets the server's clock this far ahead.
    pub fn travel(&self, seconds: u64) -> Timestamp {
        self.seconds_ahead.store(seconds, SeqCst);
        Timestamp::from_secs(Timestamp::now().as_secs() + seconds).unwrap()
    }

    /// Sends a request whose context expires before the last byte of its body arrives.
    pub fn expire_on_the_way(&self, signed: &Call) -> Answer {
        self.expire_after(signed, || {})
    }

    /// Like `expire_on_the_way`, with something else happening first.
    pub fn expire_after(&self, signed: &Call, meanwhile: impl FnOnce()) -> Answer {
        let (request, mut connection) = (signed.to_bytes(), self.connect());
        let (most, last) = request.split_at(request.len() - 1);
        // Before it reads a body, the server reads its clock for the timestamp and for the expiry.
        let head_is_checked = self.clock_readings.load(SeqCst) + 2;
        connection.0.write_all(most).unwrap();
        wait_until("the head is checked", || self.clock_readings.load(SeqCst) >= head_is_checked);
        meanwhile();
        self.travel(301);
        connection.0.write_all(last).unwrap();
        connection.receive()
    }

    /// Sends requests at the same time over one HTTP/2 connection.
    pub fn send_http_2(&self, calls: &[Call]) -> Vec<Answer> {
        ash_conformance::harness::install_tls();
        let client = reqwest::Client::builder().no_proxy().http2_prior_knowledge().build().unwrap();
        let send = async |call: &Call| {
            let request = client.request(call.method.parse().unwrap(), self.url(&call.target));
            let request = (call.headers.iter())
                .fold(request, |request, (name, value)| request.header(name, value));
            // A body of unknown length is sent as a stream.
            let body = match call.get("content-length") {
                Some(_) => call.body.clone().into(),
                None => reqwest::Body::wrap_stream(futures_util::stream::iter([io::Result::Ok(
                    call.body.clone(),
                )])),
            };
            let response = request.body(body).send().await.unwrap();
            assert_eq!(response.version(), http::Version::HTTP_2);
            let headers = (response.headers().iter())
                .map(|(name, value)| (name.to_string(), value.to_str().unwrap().to_owned()));
            let (status, headers) = (response.status().as_u16(), headers.collect());
            let body = response.bytes().await.unwrap().into();
            Answer { status, reason: String::new(), headers, body }
        };
        self.runtime.block_on(async {
            // The first request opens the connection that the others share.
            send(&Call::new("GET /open/echo")).await.ok();
            futures_util::future::join_all(calls.iter().map(send)).await
        })
    }

    /// Sends a spoilt copy of a signed request. After that is refused, the original must pass.
    #[track_caller]
    pub fn refuses(
        &self,
        signed: Call,
        spoil: impl FnOnce(Call) -> Call,
        status: u16,
        cause: &str,
    ) {
        let hits = self.hits();
        self.send(&spoil(signed.clone())).refused(status, cause);
        assert_eq!(self.hits(), hits, "a handler ran");
        self.send(&signed).ok();
    }
}

impl<F> Deref for App<F> {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}

fn describe(facts: &Facts) -> Value {
    json!({
        "contextId": facts.context_id().as_str(),
        "binding": facts.binding().as_str(),
        "mode": facts.mode().as_str(),
        "kind": facts.kind().map(ProofKind::as_str),
        "timestamp": facts.timestamp().map(Timestamp::as_secs),
        "scope": facts.scope().fields().collect::<Vec<_>>(),
        "previous": facts.previous_context_id().map(ContextId::as_str),
        "metadata": facts.metadata::<Value>().unwrap(),
    })
}

/// The status and headers that a request asks `/app/mirror` for.
fn mirrored<F: Adapter>(request: &F::Request) -> (u16, Vec<(String, String)>) {
    let status =
        reference::header::<F>(request, "x-status").map_or(200, |text| text.parse().unwrap());
    let headers = F::headers(request).filter_map(|(name, value)| {
        Some((name.strip_prefix("x-set-")?.to_owned(), String::from_utf8_lossy(value).into()))
    });
    (status, headers.collect())
}

type Fields = Vec<(String, String)>;

const OUTER_TIME_OUT: Duration = Duration::from_millis(50);
