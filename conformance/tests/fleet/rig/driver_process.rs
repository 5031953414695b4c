//! A process that makes calls for a test: with the JavaScript module, or with a past release.

use std::collections::HashMap;
use std::io::{BufRead, Write};
use std::process::{ChildStdin, Command};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, mpsc};

use ash_conformance::harness::{Process, repository};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::oneshot;

/// The calls under way, by their ids. It is gone once the process has ended, so that they fail.
type Waiting = Mutex<Option<HashMap<u64, oneshot::Sender<Value>>>>;

pub struct DriverProcess {
    _process: Process,
    orders: mpsc::Sender<Value>,
    next_id: AtomicU64,
    waiting: Arc<Waiting>,
}

impl DriverProcess {
    /// The command for a script in the folder of these tests.
    pub fn node(script: &str) -> Command {
        let mut command = Command::new("node");
        command.arg(repository().join("conformance/tests/fleet").join(script));
        command
    }

    pub fn start(command: &mut Command) -> Self {
        let (process, input, mut output) = Process::spawn_piped(command);
        let mut greeting = String::new();
        output.read_line(&mut greeting).unwrap();
        assert_eq!(greeting, "ready\n", "the driver did not start");

        let waiting = Arc::new(Waiting::new(Some(HashMap::new())));
        let callers = Arc::clone(&waiting);
        std::thread::spawn(move || {
            let lines = output.lines().map_while(Result::ok);
            for (id, ending) in lines.map_while(|line| serde_json::from_str(&line).ok()) {
                let caller = callers.lock().unwrap().as_mut().and_then(|all| all.remove(&id));
                // Its test may have failed meanwhile.
                let _ = caller.map(|caller| caller.send(ending));
            }
            *callers.lock().unwrap() = None;
        });
        Self { _process: process, orders: feed(input), next_id: AtomicU64::new(0), waiting }
    }

    pub async fn call<T: DeserializeOwned>(&self, order: impl Serialize) -> T {
        let (id, (caller, ending)) =
            (self.next_id.fetch_add(1, Ordering::Relaxed), oneshot::channel());
        self.waiting.lock().unwrap().as_mut().expect("the driver runs").insert(id, caller);
        self.orders.send(json!([id, order])).expect("the driver reads");
        serde_json::from_value(ending.await.expect("the driver answers")).unwrap()
    }
}

/// Writes on a thread of its own, so that a full pipe holds up none of the Rust clients.
fn feed(mut input: ChildStdin) -> mpsc::Sender<Value> {
    let (sender, orders) = mpsc::channel();
    std::thread::spawn(move || {
        orders.iter().try_for_each(|order| input.write_all(format!("{order}\n").as_bytes()))
    });
    sender
}
