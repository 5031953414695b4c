//! Clients that keep sending and replaying while a fault strikes. Half of them fetch a context
//! for each call, and half use the pages of books.

use std::collections::HashSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use ash_conformance::harness::{Answer, Api, Call, Pages, wait_until};
use ash_core::book::PAGES;

use crate::echo;
use crate::pages::has_a_page;

/// The store's limit of 2 seconds, and room for a busy machine.
const ANSWER_LIMIT: Duration = Duration::from_millis(3500);
const CLIENTS_OF_EACH_KIND: usize = 2;

pub struct Load {
    api: Api,
    stop: AtomicBool,
    accepted: Mutex<Vec<Call>>,
    failures: AtomicUsize,
}

pub struct Summary {
    /// Contexts and pages that were accepted more than once.
    pub double_spends: usize,
    /// The pages among those.
    pub pages_spent_twice: usize,
    /// Answers with status 500, or 429 for an operation that was shed.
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
            for _ in 0..CLIENTS_OF_EACH_KIND {
                scope.spawn(|| load.call_with_contexts());
                scope.spawn(|| load.call_with_pages());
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
        let mut seen = HashSet::new();
        let again: Vec<_> =
            accepted.iter().filter(|call| !seen.insert(call.get("x-ash-context-id"))).collect();
        Summary {
            double_spends: again.len(),
            pages_spent_twice: again.iter().filter(|call| has_a_page(call)).count(),
            failures: load.failures.into_inner(),
        }
    }

    /// Waits until 25 more contexts and 25 more pages have been accepted.
    pub fn wait_for_service(&self) {
        let start = self.accepted.lock().unwrap().len();
        wait_until("contexts and pages are accepted", || {
            let accepted = self.accepted.lock().unwrap();
            let pages = accepted[start..].iter().filter(|call| has_a_page(call)).count();
            pages >= 25 && accepted.len() - start - pages >= 25
        });
    }

    /// Ten requests signed with pages of a new book, then ten with contexts of their own.
    pub fn sign_ten_of_each(&self) -> Vec<Call> {
        let pages = Pages::fetch(self.api);
        let with_pages = (0..10).map(|number| pages.sign(echo(), number));
        with_pages.chain((0..10).map(|_| self.api.sign(echo()))).collect()
    }

    /// Waits until a request has been answered with a 500 or a 429.
    pub fn wait_for_failure(&self) {
        wait_until("a request fails", || self.failures.load(SeqCst) > 0);
    }

    pub fn send(&self, call: &Call) -> Answer {
        self.note(call, self.api.send(call))
    }

    fn call_with_contexts(&self) {
        let mut send = self.sender();
        while self.goes_on() {
            let issued = send(&echo().context_request());
            if issued.status == 200 {
                let signed = echo().signed(&issued.context());
                send(&signed);
                send(&signed);
            }
        }
    }

    fn call_with_pages(&self) {
        let mut send = self.sender();
        while self.goes_on() {
            let Some(pages) = Pages::read(&send(&Pages::request()).json()) else { continue };
            for number in (0..PAGES).take_while(|_| self.goes_on()) {
                let signed = pages.sign(echo(), number);
                if [send(&signed), send(&signed)].iter().any(|answer| answer.status == 450) {
                    break;
                }
            }
        }
    }

    /// Pauses between two calls, and tells whether to make another.
    fn goes_on(&self) -> bool {
        std::thread::sleep(Duration::from_millis(10));
        !self.stop.load(SeqCst)
    }

    /// Sends on one connection, and holds each answer to the time limit.
    fn sender(&self) -> impl FnMut(&Call) -> Answer {
        let mut connection = self.api.connect();
        move |call| {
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
        }
    }

    fn note(&self, call: &Call, answer: Answer) -> Answer {
        match answer.status {
            200 if call.get("x-ash-proof").is_some() => {
                self.accepted.lock().unwrap().push(call.clone())
            }
            200 | 452 => {}
            // A shared store cannot know that a page of a lost book never ran.
            450 => assert_eq!(answer.json().get("unused"), None),
            429 | 500 => drop(self.failures.fetch_add(1, SeqCst)),
            status => panic!("{status}: {}", answer.text()),
        }
        answer
    }
}
