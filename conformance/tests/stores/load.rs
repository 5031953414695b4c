//! Clients that keep sending and replaying while a fault strikes.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use ash_conformance::harness::{Answer, Api, Call, wait_until};

use crate::echo;

/// The store's limit of 2 seconds, and room for a busy machine.
const ANSWER_LIMIT: Duration = Duration::from_millis(3500);
const CLIENTS: usize = 4;

pub struct Load {
    api: Api,
    stop: AtomicBool,
    accepted: Mutex<Vec<Call>>,
    failures: AtomicUsize,
}

pub struct Summary {
    /// Contexts that were accepted more than once.
    pub double_spends: usize,
    /// Answers with status 500.
    pub failures: usize,
}

impl Load {
    /// Runs `fault` under load, waits for service to resume, then replays all that was accepted.
    pub fn during(api: Api, fault: impl FnOnce(&Self)) -> Summary {
        struct StopOnDrop<'a>(&'a AtomicBool);
        impl Drop for StopOnDrop<'_> {
            fn drop(&mut self) {
                self.0.store(true, SeqCst);
            }
        }

        let load = Self { api, stop: false.into(), accepted: Mutex::default(), failures: 0.into() };
        std::thread::scope(|scope| {
            let _stop = StopOnDrop(&load.stop);
            for _ in 0..CLIENTS {
                scope.spawn(|| load.client());
            }
            load.wait_for_service();
            fault(&load);
            load.wait_for_service();
        });

        let first_time = load.accepted.lock().unwrap().clone();
        for call in first_time {
            load.send(&call);
        }
        let accepted = load.accepted.into_inner().unwrap();
        let contexts: HashSet<_> =
            accepted.iter().map(|call| call.get("x-ash-context-id")).collect();
        Summary {
            double_spends: accepted.len() - contexts.len(),
            failures: load.failures.into_inner(),
        }
    }

    /// Waits until fifty more requests have been accepted.
    pub fn wait_for_service(&self) {
        let accepted = || self.accepted.lock().unwrap().len();
        let target = accepted() + 50;
        wait_until("requests are accepted", || accepted() >= target);
    }

    /// Waits until a request has been answered with a 500.
    pub fn wait_for_failure(&self) {
        wait_until("a request fails", || self.failures.load(SeqCst) > 0);
    }

    pub fn send(&self, call: &Call) -> Answer {
        self.note(call, self.api.send(call))
    }

    fn client(&self) {
        let mut connection = self.api.connect();
        let mut send = |call: &Call| {
            let started = Instant::now();
            let answer = connection.send(call);
            assert!(
                started.elapsed() < ANSWER_LIMIT,
                "{} after {:?}",
                answer.status,
                started.elapsed()
            );
            if answer.header("connection") == Some("close") {
                connection = self.api.connect();
            }
            self.note(call, answer)
        };
        while !self.stop.load(SeqCst) {
            let issued = send(&echo().context_request());
            if issued.status == 200 {
                let signed = echo().signed(&issued.context());
                send(&signed);
                send(&signed);
            }
            std::thread::sleep(Duration::from_millis(10));
        }
    }

    fn note(&self, call: &Call, answer: Answer) -> Answer {
        match answer.status {
            200 if call.get("x-ash-proof").is_some() => {
                self.accepted.lock().unwrap().push(call.clone())
            }
            200 | 450 | 452 => {}
            500 => drop(self.failures.fetch_add(1, SeqCst)),
            status => panic!("{status}: {}", answer.text()),
        }
        answer
    }
}
