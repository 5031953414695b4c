//! What one test application did: its handlers' runs, its log and its counters.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex};

use ash_conformance::harness::wait_until;
use axum::body::Bytes;
use futures_util::{Stream, StreamExt, stream};
use metrics_util::debugging::{DebugValue, DebuggingRecorder};
use tokio::sync::watch;
use tracing::Dispatch;

/// While only one subscriber exists, tracing lets other tests' threads decide what is enabled.
static SECOND_SUBSCRIBER: LazyLock<Dispatch> =
    LazyLock::new(|| Dispatch::new(tracing::subscriber::NoSubscriber::default()));

#[derive(Clone)]
pub struct Probe {
    hits: Arc<AtomicUsize>,
    /// Whether handlers may pass. Each one that waits holds a receiver.
    gate: watch::Sender<bool>,
    log: Log,
    subscriber: Dispatch,
    recorder: &'static DebuggingRecorder,
}

impl Probe {
    pub fn new() -> Self {
        LazyLock::force(&SECOND_SUBSCRIBER);
        let log = Log::default();
        let writer = log.clone();
        let subscriber = tracing_subscriber::fmt()
            .with_ansi(false)
            .without_time()
            .with_max_level(tracing::Level::DEBUG)
            .with_writer(move || writer.clone());
        let recorder = Box::leak(Box::new(DebuggingRecorder::new()));
        Self {
            hits: Arc::default(),
            gate: watch::Sender::new(false),
            log,
            subscriber: subscriber.finish().into(),
            recorder,
        }
    }

    /// Records the events of some work on the present thread.
    pub fn watch<T>(&self, work: impl FnOnce() -> T) -> T {
        tracing::dispatcher::with_default(&self.subscriber, work)
    }

    /// Records the events and counters of a thread that serves only this application.
    pub fn watch_this_thread(&self) {
        std::mem::forget(tracing::dispatcher::set_default(&self.subscriber));
        std::mem::forget(metrics::set_default_local_recorder(self.recorder));
    }

    /// Counts a run of a handler outside the reference routes.
    pub fn count<T>(&self, response: T) -> T {
        self.hits.fetch_add(1, SeqCst);
        response
    }

    pub fn hits(&self) -> usize {
        self.hits.load(SeqCst)
    }

    /// A handler that ends only once the test has opened the gate.
    pub(super) async fn gated(&self) -> &'static str {
        self.pass_gate().await;
        tracing::info!(target: "ash", "the handler has ended");
        self.count("done")
    }

    /// A body of 22 bytes, whose second half waits at the gate. If `short`, that half never comes.
    pub(super) fn halves(
        &self,
        short: bool,
    ) -> impl Stream<Item = Result<Bytes, Infallible>> + use<> {
        let probe = self.clone();
        let second = stream::once(async move { probe.pass_gate().await }).map(|()| "second half");
        stream::iter(["first half,"])
            .chain(second.take(usize::from(!short)))
            .map(|half| Ok(half.into()))
    }

    async fn pass_gate(&self) {
        self.gate.subscribe().wait_for(|&is_open| is_open).await.unwrap();
    }

    pub fn open_gate(&self) {
        self.gate.send_replace(true);
    }

    /// Waits until exactly this many handlers are at the gate.
    pub fn wait_at_gate(&self, handlers: usize) {
        wait_until("the handlers are at the gate", || self.gate.receiver_count() == handlers);
    }

    /// Waits until the log has some text this many times.
    pub fn wait_for_log(&self, text: &str, times: usize) {
        let count = || String::from_utf8_lossy(&self.log.0.lock().unwrap()).matches(text).count();
        wait_until(text, || count() >= times);
    }

    /// All that was logged since the last call.
    pub fn take_log(&self) -> String {
        String::from_utf8(std::mem::take(&mut self.log.0.lock().unwrap())).unwrap()
    }

    /// ASH's events since the last call.
    pub fn take_events(&self) -> Vec<String> {
        self.take_log().lines().filter(|line| line.contains(" ash: ")).map(str::to_owned).collect()
    }

    /// Those of them that warn of the application's set-up.
    pub fn take_warnings(&self) -> Vec<String> {
        self.take_events().into_iter().filter(|event| event.contains("ASH configuration")).collect()
    }

    /// Each counter, by its name and the values of its labels.
    pub fn counters(&self) -> BTreeMap<String, u64> {
        let count = |(name, value)| match value {
            DebugValue::Counter(count) => Some((name, count)),
            _ => None,
        };
        self.metrics().into_iter().filter_map(count).collect()
    }

    /// Each metric of any kind, by its name and the values of its labels.
    pub fn metrics(&self) -> BTreeMap<String, DebugValue> {
        let metrics = self.recorder.snapshotter().snapshot().into_vec().into_iter();
        let entry = |(key, _, _, value): (metrics_util::CompositeKey, _, _, _)| {
            let labels = key.key().labels().map(|label| format!(" {}", label.value()));
            (key.key().name().to_owned() + &labels.collect::<String>(), value)
        };
        metrics.map(entry).collect()
    }
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
