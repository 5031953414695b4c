//! Clients that keep writing while a test does something to the servers.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::runtime::Runtime;
use tokio::task::JoinSet;
use tokio::time::MissedTickBehavior;

use super::{Client, Record, Write};

const CALLERS: usize = 48;
const PATIENCE: Duration = Duration::from_secs(90);

pub struct Traffic {
    callers: JoinSet<()>,
    shared: Arc<Shared>,
    runtime: Runtime,
}

#[derive(Default)]
struct Shared {
    writes: AtomicUsize,
    records: Mutex<Vec<Record>>,
    is_over: AtomicBool,
}

impl Shared {
    /// Makes a write that no one has made before. Tells whether it was answered.
    async fn call(&self, client: &Client) -> bool {
        let record = client.call(Write(self.writes.fetch_add(1, SeqCst))).await;
        let is_answered = record.is_answered();
        self.records.lock().unwrap().push(record);
        is_answered
    }
}

impl Traffic {
    fn new() -> Self {
        Self { callers: JoinSet::new(), shared: Arc::default(), runtime: Runtime::new().unwrap() }
    }

    /// Some callers each make one call after another. They use the clients in turn, so that the
    /// faster clients do not crowd out the others.
    pub fn back_to_back(clients: &[Client]) -> Self {
        let mut traffic = Self::new();
        for first in 0..CALLERS {
            let (shared, clients) = (Arc::clone(&traffic.shared), clients.to_vec());
            let caller = async move {
                for client in clients.iter().cycle().skip(first) {
                    if shared.is_over.load(SeqCst) {
                        break;
                    }
                    // While a server is down, calls fail at once, and would take the processor.
                    if !shared.call(client).await {
                        tokio::time::sleep(Duration::from_millis(100)).await;
                    }
                }
            };
            traffic.callers.spawn_on(caller, traffic.runtime.handle());
        }
        traffic
    }

    /// Each client starts a call in every period, unless it has `most_at_once` under way. The
    /// clients are spread evenly over the period.
    pub fn every(period: Duration, clients: &[Client], most_at_once: usize) -> Self {
        let mut traffic = Self::new();
        for (place, client) in clients.iter().cloned().enumerate() {
            let shared = Arc::clone(&traffic.shared);
            let delay = period.mul_f64(place as f64 / clients.len() as f64);
            let caller = async move {
                let mut ticks =
                    tokio::time::interval_at(tokio::time::Instant::now() + delay, period);
                ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
                let mut calls = JoinSet::new();
                loop {
                    ticks.tick().await;
                    if shared.is_over.load(SeqCst) {
                        break;
                    }
                    while let Some(ended) = calls.try_join_next() {
                        ended.unwrap();
                    }
                    if calls.len() < most_at_once {
                        let (shared, client) = (Arc::clone(&shared), client.clone());
                        calls.spawn(async move { shared.call(&client).await });
                    }
                }
                calls.join_all().await;
            };
            traffic.callers.spawn_on(caller, traffic.runtime.handle());
        }
        traffic
    }

    /// Waits until each of these clients has ended this many more calls of some kind.
    pub fn wait_for_each(&self, clients: &[Client], calls: usize, kind: impl Fn(&Record) -> bool) {
        let records = || self.shared.records.lock().unwrap();
        let (mut seen, mut counts) = (records().len(), vec![0; clients.len()]);
        let mut moved_at = vec![Instant::now(); clients.len()];
        while counts.iter().any(|&count| count < calls) {
            std::thread::sleep(Duration::from_millis(25));
            let records = records();
            for record in records[seen..].iter().filter(|record| kind(record)) {
                counts[record.client] += 1;
                moved_at[record.client] = Instant::now();
            }
            seen = records.len();
            if let Some(stuck) = moved_at.iter().position(|at| at.elapsed() > PATIENCE) {
                let last = format!("{:?}", records.iter().rfind(|record| record.client == stuck));
                // The callers would each fail on a poisoned lock, and bury this message.
                drop(records);
                panic!("client {stuck} is stuck; its last call was {last}");
            }
        }
    }

    /// Starts no more calls, and waits for those under way.
    pub fn finish(self) -> Vec<Record> {
        self.shared.is_over.store(true, SeqCst);
        self.runtime.block_on(self.callers.join_all());
        std::mem::take(&mut self.shared.records.lock().unwrap())
    }
}
