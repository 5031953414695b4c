//! Clients with books, which each write once a second while their store restarts.

use std::ops::Range;
use std::time::{Duration, Instant};

use ash_conformance::harness::{Postgres, Redis};

use crate::is_full_size;
use crate::rig::{Clients, Ending, Fleet, Instance, Language, Ledger, Record, Traffic, overlap};

/// Calls that are sent this soon after an outage may still end in doubt.
const MARGIN: Duration = Duration::from_millis(200);
/// A client can tell that a store began after its book only if this much lies between the two: the
/// clients' margin of 2 s, and up to 2 s by which Redis's age is too high.
const TOO_YOUNG_A_BOOK: Duration = Duration::from_secs(4);
const BOOK_AGE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Down {
    StoreAlone,
    StoreAndServer,
}

/// Runs a scenario with the flags of a server that keeps answers, and of one that does not. Prints
/// its row of the table in `docs/performance.md`.
fn with_and_without_answers(name: &str, scenario: impl Fn(&[&str]) -> Figures + Sync) {
    let all_flags: [&[&str]; 2] = [&["--books", "--answers"], &["--books"]];
    let scenario = &scenario;
    let [with, without] = match is_full_size() {
        true => all_flags.map(scenario),
        false => std::thread::scope(|scope| {
            let threads = all_flags.map(|flags| scope.spawn(move || scenario(flags)));
            threads.map(|thread| thread.join().unwrap())
        }),
    };
    let last_sent = with.last_sent_after_outage.max(without.last_sent_after_outage);
    let when = match last_sent {
        Duration::ZERO => "During it".into(),
        _ => format!("{:.2} s after it", last_sent.as_secs_f64()),
    };
    let most = with.most_for_one_client.max(without.most_for_one_client);
    println!("| {name} | {} | {} | {when} |", with.in_doubt, without.in_doubt);
    println!("The most calls in doubt for one client, 429s aside: {most}");

    if is_full_size() {
        assert!(last_sent <= MARGIN, "{with:?} and {without:?}");
        assert!(with.down == Down::StoreAndServer || most <= 1, "{with:?} and {without:?}");
    }
}

/// `outage` takes the store down, and returns when it is up again.
fn write_through(mut fleet: Fleet, down: Down, outage: impl FnOnce(&mut Fleet)) -> Figures {
    let (mut maker, apis) = (Clients::new(Duration::from_secs(15)), fleet.apis());
    // Calls that never wait for each other would pile up without end on a busy machine. Five at
    // once outlast these outages, so at full size no second is skipped.
    let (clients_each, most_at_once) = if is_full_size() { (100, 5) } else { (10, 1) };
    let clients: Vec<_> = (0..2 * clients_each)
        .map(|number| maker.make(language_of(number), apis[number / 2 % apis.len()], true))
        .collect();
    let traffic = Traffic::every(Duration::from_secs(1), &clients, most_at_once);
    traffic.wait_for_each(&clients, 1, Record::is_answered);
    std::thread::sleep(BOOK_AGE);

    let start = Instant::now();
    outage(&mut fleet);
    let up_at = Instant::now();
    fleet.wait_until_serving();
    let served_at = Instant::now();
    // Each client recovers by itself.
    let is_later = |record: &Record| record.span.start > served_at + MARGIN;
    traffic.wait_for_each(&clients, 1, |record| is_later(record) && record.is_answered());
    let records = traffic.finish();
    // A server that shuts down waits for the connections that clients keep open.
    drop((maker, clients));
    let ledger = Ledger::audit(records, fleet.finish());

    println!("down for {:.2?}, serving {:.2?} later: {ledger}", up_at - start, served_at - up_at);
    for language in Language::ALL {
        let doubts = || ledger.doubts().filter(|doubt| language_of(doubt.client) == language);
        let ran = doubts().filter(|doubt| ledger.runs_of(doubt) == 1).count();
        println!("  {language:?}: {} in doubt, of which {ran} had run", doubts().count());
    }
    assert_bounds_at_any_speed(&ledger, &(start..up_at), served_at, down);
    Figures::of(&ledger, down, up_at)
}

/// Whether the call ended in doubt with anything but a 429. After a 429 a client keeps its book, so
/// its next page can end in doubt too.
fn drops_the_book(record: &Record) -> bool {
    record.is_in_doubt() && !matches!(record.ending, Ending::Failed { status: Some(429), .. })
}

fn language_of(client: usize) -> Language {
    Language::ALL[client % 2]
}

/// `outage` lasts until the store is up, and `served_at` is when every instance was seen to use it.
fn assert_bounds_at_any_speed(
    ledger: &Ledger,
    outage: &Range<Instant>,
    served_at: Instant,
    down: Down,
) {
    // A stalled client may reuse a connection that the server has closed as idle. That failure has
    // no status, and nothing to do with the store.
    let is_refused = |it: &&Record| matches!(it.ending, Ending::Failed { status: Some(_), .. });
    let refusals: Vec<_> = ledger.records.iter().filter(is_refused).collect();
    for refusal in &refusals {
        // A client compares the store's age with the time that its call took, so a slow call needs
        // wider margins. One that found the store too slow before the outage has a younger book.
        let is_near =
            overlap(&refusal.span, &(outage.start..served_at + MARGIN + refusal.duration()));
        let is_too_slow_to_tell = TOO_YOUNG_A_BOOK + refusal.duration() > BOOK_AGE;
        let has_younger_book = refusals.iter().any(|earlier| {
            earlier.client == refusal.client
                && earlier.span.end < outage.start.min(refusal.span.start)
        });
        assert!(
            is_near || is_too_slow_to_tell || has_younger_book,
            "{refusal:?} is not near {outage:?}, with service from {served_at:?}"
        );
    }
    if down == Down::StoreAlone {
        // A client that has dropped its book after one doubt starts no call that ends in another.
        let doubts =
            || refusals.iter().filter(|it| drops_the_book(it) && overlap(&it.span, outage));
        for first in doubts() {
            let second =
                doubts().find(|it| it.client == first.client && it.span.start > first.span.end);
            assert!(second.is_none(), "{first:?} and {second:?}");
        }
    }
}

/// The calls that ended in doubt.
#[derive(Debug)]
struct Figures {
    down: Down,
    in_doubt: usize,
    most_for_one_client: usize,
    last_sent_after_outage: Duration,
}

impl Figures {
    fn of(ledger: &Ledger, down: Down, up_at: Instant) -> Self {
        let doubts = || ledger.doubts();
        let of_its_client =
            |one: &Record| ledger.count(|it| it.client == one.client && drops_the_book(it));
        let sent_after = |doubt: &Record| doubt.span.start.saturating_duration_since(up_at);
        Self {
            down,
            in_doubt: doubts().count(),
            most_for_one_client: doubts().map(of_its_client).max().unwrap_or(0),
            last_sent_after_outage: doubts().map(sent_after).max().unwrap_or_default(),
        }
    }
}

#[test]
#[ignore = "needs Node.js"]
fn the_server_of_a_memory_store_restarts() {
    with_and_without_answers("A server with the memory store restarts", |flags| {
        let fleet = Fleet { instances: vec![Instance::start("axum", "memory", flags)] };
        let restart = |fleet: &mut Fleet| fleet.instances[0].restart("KILL");
        write_through(fleet, Down::StoreAndServer, restart)
    });
}

fn redis_is_down_for(name: &str, downtime: Duration) {
    with_and_without_answers(name, |flags| {
        let mut redis = Redis::start("");
        let fleet = Fleet::start(&redis.url(), flags);
        write_through(fleet, Down::StoreAlone, |_| {
            redis.process.stop("KILL");
            std::thread::sleep(downtime);
            redis.restart();
        })
    });
}

#[test]
#[ignore = "needs Node.js and redis-server"]
fn redis_restarts() {
    redis_is_down_for("Redis restarts", Duration::ZERO);
}

#[test]
#[ignore = "needs Node.js and redis-server"]
fn redis_is_down_for_three_seconds() {
    redis_is_down_for("Redis is down for 3 s", Duration::from_secs(3));
}

fn postgres_is_down_for(name: &str, downtime: Duration) {
    with_and_without_answers(name, |flags| {
        let mut postgres = Postgres::start();
        let fleet = Fleet::start(&postgres.url(), flags);
        write_through(fleet, Down::StoreAlone, |_| postgres.crash_for(downtime))
    });
}

#[test]
#[ignore = "needs Node.js and PostgreSQL"]
fn postgres_restarts() {
    postgres_is_down_for("PostgreSQL restarts", Duration::ZERO);
}

#[test]
#[ignore = "needs Node.js and PostgreSQL"]
fn postgres_is_down_for_three_seconds() {
    postgres_is_down_for("PostgreSQL is down for 3 s", Duration::from_secs(3));
}
