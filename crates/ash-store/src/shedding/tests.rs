//! Each rule of shedding, against a simulated server and clock.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use tokio::time::Instant;

use super::{Backlog, Flight, Queued, Window};
use crate::DEFAULT_TIMEOUT;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// An operation that records when it was queued, if it is shed.
struct Operation(Instant, Rc<RefCell<Vec<Instant>>>);

impl Queued for Operation {
    fn queued_at(&self) -> Instant {
        self.0
    }

    fn is_wanted(&self) -> bool {
        true
    }

    fn shed(self) {
        self.1.borrow_mut().push(self.0);
    }
}

/// Queues an operation at each of these milliseconds. Tells which are sent at `now`, and which shed.
fn take(queued_at: &[u64], now: u64, room: usize) -> [Vec<u128>; 2] {
    let (start, shed, mut backlog) = (Instant::now(), Rc::default(), Backlog::default());
    queued_at.iter().for_each(|&at| backlog.push(Operation(start + ms(at), Rc::clone(&shed))));
    let mut batch = Vec::new();
    backlog.take(room, &Window::new(DEFAULT_TIMEOUT, start), start + ms(now), |_| true, &mut batch);
    [batch.iter().map(Operation::queued_at).collect(), shed.take()]
        .map(|moments| moments.iter().map(|&at| (at - start).as_millis()).collect())
}

#[test]
fn a_burst_is_served_in_order() {
    assert_eq!(take(&[0, 100, 200, 300], 500, 2), [vec![0, 100], vec![]]);
}

#[test]
fn an_old_operation_is_sent_if_there_is_room_for_all() {
    assert_eq!(take(&[0, 900], 1000, 2), [vec![0, 900], vec![]]);
}

#[test]
fn under_a_standing_queue_the_newest_go_first_and_the_stale_are_shed() {
    assert_eq!(take(&[0, 100, 700, 800, 900], 1000, 2), [vec![900, 800], vec![0, 100]]);
}

#[test]
fn an_operation_without_time_to_finish_is_never_sent() {
    assert_eq!(take(&[0, 200], 1600, 10), [vec![200], vec![0]]);
    assert_eq!(take(&[0, 200], 1600, 0), [vec![], vec![0]]);
}

#[test]
fn a_server_is_silent_once_an_answer_is_overdue_and_until_it_answers() {
    let start = Instant::now();
    let mut window = Window::new(DEFAULT_TIMEOUT, start);
    assert!(!window.is_silent(start + ms(5000)));
    let first = window.send(1, start + ms(5000));
    window.send(1, start + ms(5200));
    assert!(!window.is_silent(start + ms(5250)) && window.is_silent(start + ms(5350)));
    window.release(first);
    window.on_answer(first, start + ms(5400));
    assert!(!window.is_silent(start + ms(5400)));
}

#[test]
fn after_a_timeout_one_operation_goes_at_a_time_until_one_is_answered() {
    let now = Instant::now();
    let mut window = Window::new(DEFAULT_TIMEOUT, now);
    window.on_timeout();
    assert_eq!(window.room(), 1);
    let flight = window.send(1, now);
    assert_eq!(window.room(), 0);
    window.release(flight);
    window.on_answer(flight, now + ms(1));
    assert!(window.room() > 1);
}

#[test]
fn one_slow_lone_operation_does_not_pass_for_a_distant_server() {
    let mut now = Instant::now();
    let mut window = Window::new(DEFAULT_TIMEOUT, now);
    window.on_timeout();
    for round in 0..10 {
        let latency = if round == 0 { ms(1400) } else { ms(50) * window.room() as u32 };
        assert!(latency < DEFAULT_TIMEOUT, "round {round}");
        let flight = window.send(window.room(), now);
        now += latency;
        window.release(flight);
        window.on_answer(flight, now);
    }
}

#[test]
fn no_timeout_is_too_short_or_too_long() {
    for timeout in [Duration::ZERO, Duration::from_nanos(9), Duration::MAX] {
        let now = Instant::now();
        let mut window = Window::new(timeout, now);
        for operations in [1, 50] {
            let flight = window.send(operations, now);
            window.release(flight);
            window.on_answer(flight, now + ms(operations as u64));
        }
        assert!(window.room() >= 1 && window.too_late_after() <= timeout);
    }
}

/// The batches in flight, and when each is answered.
type Flights = VecDeque<(Instant, Flight, Vec<Operation>)>;

#[derive(Debug, Default)]
struct Totals {
    in_time: usize,
    late: usize,
    shed: usize,
}

/// Runs instances against one server for 20 seconds, and counts the last 15. Each instance gets an
/// operation every millisecond. The server does one at a time, and a batch takes `fixed` on top.
fn simulate(instances: usize, each: Duration, fixed: impl Fn(u64) -> Duration) -> Totals {
    let (start, shed) = (Instant::now(), Rc::<RefCell<Vec<_>>>::default());
    let instance = |_| (Window::new(DEFAULT_TIMEOUT, start), Backlog::default(), Flights::new());
    let mut instances: Vec<_> = (0..instances).map(instance).collect();
    let (mut totals, mut free_at) = (Totals::default(), start);
    for tick in 0..20_000 {
        let now = start + ms(tick);
        if tick == 5000 {
            totals = Totals::default();
        }
        for (window, backlog, flights) in &mut instances {
            while let Some((_, flight, batch)) = flights.pop_front_if(|(due, ..)| *due <= now) {
                window.release(flight);
                window.on_answer(flight, now);
                for Operation(queued_at, _) in batch {
                    let is_late = now - queued_at > DEFAULT_TIMEOUT;
                    *if is_late { &mut totals.late } else { &mut totals.in_time } += 1;
                }
            }
            backlog.push(Operation(now, Rc::clone(&shed)));
            let room = if window.is_silent(now) { 0 } else { window.room() };
            let mut batch: Vec<Operation> = Vec::new();
            backlog.take(room, window, now, |_| true, &mut batch);
            if !batch.is_empty() {
                free_at = free_at.max(now) + each * batch.len() as u32;
                flights.push_back((free_at + fixed(tick), window.send(batch.len(), now), batch));
            }
            totals.shed += shed.take().len();
        }
    }
    totals
}

#[test]
fn an_overloaded_server_spends_its_capacity_on_operations_that_finish_in_time() {
    for (instances, each, distance) in [(1, 10, 0), (1, 10, 50), (10, 1, 0)] {
        let totals = simulate(instances, ms(each), |_| ms(distance));
        let capacity = 15_000 / each as usize;
        assert!(totals.late == 0 && totals.in_time * 100 >= capacity * 80, "{totals:?}");
    }
}

#[test]
fn a_slow_but_healthy_server_is_not_shed() {
    for fixed in [50, 200, 600] {
        let totals = simulate(1, Duration::from_micros(10), |_| ms(fixed));
        assert_eq!((totals.shed, totals.late), (0, 0), "{fixed} ms: {totals:?}");
    }
}

#[test]
fn nor_is_one_that_becomes_slow_or_pauses() {
    let each = Duration::from_micros(10);
    let slows_down = simulate(1, each, |tick| ms(if tick < 10_000 { 1 } else { 250 }));
    let pauses = simulate(1, each, |tick| ms(500_u64.saturating_sub(tick % 4000)));
    assert_eq!((slows_down.shed, pauses.shed), (0, 0));
}
