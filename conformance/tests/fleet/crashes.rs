//! The lossy network, while instances are killed and the store restarts.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use crate::is_full_size;
use crate::rig::{
    Clients, Fleet, Gateway, Instance, Ledger, Passage, Record, Reply, Store, Traffic, overlap,
};

const FLAGS: &[&str] = &["--books", "--answers"];
/// A call whose instance was killed waits all this time for an answer that never comes.
const SETTLE_WITHIN: Duration = Duration::from_secs(5);
/// A client gives up when its next pause would end too late.
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// A SQL store that is down gives 429 with this `Retry-After`, which a client adds to its pause.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// Where the promise that a call is settled leaves doubt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Cause {
    InstanceDied,
    StoreFailedDuringSpend,
    StoreLostData,
    ClientRanOutOfTime,
}

/// What is known of a call that ended in doubt.
#[derive(Debug)]
struct Doubt<'a> {
    record: &'a Record,
    has_run: bool,
    /// Those that reached an instance.
    copies: Vec<Passage>,
    /// When all was over, its context was spent and had no answer. More time would not have helped.
    is_still_pending: bool,
}

impl Doubt<'_> {
    /// Whether the pause before another copy could have ended after the client's deadline.
    fn is_out_of_time(&self) -> bool {
        let was_told_to_wait = self.copies.last().is_some_and(|it| it.reply == Reply::Refused(429));
        let pause = if was_told_to_wait { LONGEST_PAUSE + RETRY_AFTER } else { LONGEST_PAUSE };
        self.record.duration() + pause >= SETTLE_WITHIN
    }
}

/// What the test did to the servers. Each span lasts until they were seen to serve again.
#[derive(Debug, Default)]
struct Incidents {
    kills: Vec<(usize, Range<Instant>)>,
    store_restart: Option<Range<Instant>>,
}

impl Incidents {
    fn cause_of(&self, doubt: &Doubt<'_>) -> Option<Cause> {
        let out_of_time = doubt.is_out_of_time().then_some(Cause::ClientRanOutOfTime);
        let mut replies = doubt.copies.iter().map(|copy| copy.reply);
        match replies.rfind(|&reply| reply != Reply::Unknown) {
            Some(Reply::Refused(450)) => {
                let restart = self.store_restart.as_ref()?;
                (restart.start < doubt.record.span.end).then_some(Cause::StoreLostData)
            }
            Some(Reply::Pending) if doubt.is_still_pending => self.cause_of_missing_answer(doubt),
            Some(Reply::Pending) => self.cause_of_missing_answer(doubt).or(out_of_time),
            // Another copy could have settled it.
            None | Some(Reply::Handled | Reply::KeptAnswer | Reply::Refused(429 | 500)) => {
                out_of_time
            }
            Some(_) => None,
        }
    }

    /// Why a context is spent, and yet has no answer.
    fn cause_of_missing_answer(&self, doubt: &Doubt<'_>) -> Option<Cause> {
        let may_have_spent = |copy: &&Passage| {
            matches!(copy.reply, Reply::Handled | Reply::Unknown | Reply::Refused(500))
        };
        doubt.copies.iter().filter(may_have_spent).find_map(|copy| {
            let since_copy = copy.span.start..doubt.record.span.end;
            let has_died = |(instance, kill): &(usize, Range<Instant>)| {
                *instance == copy.instance && overlap(kill, &since_copy)
            };
            if self.kills.iter().any(has_died) {
                return Some(Cause::InstanceDied);
            }
            let restart = self.store_restart.as_ref()?;
            let cause =
                if doubt.has_run { Cause::StoreLostData } else { Cause::StoreFailedDuringSpend };
            overlap(restart, &since_copy).then_some(cause)
        })
    }
}

on_each_store!(every_doubt_has_a_cause, "needs Node.js, and the store's server");

fn every_doubt_has_a_cause(store: &mut Store) {
    let mut fleet = Fleet::start(&store.url(), FLAGS);
    let gateway = Gateway::lossy(fleet.apis());
    let clients = Clients::new(SETTLE_WITHIN).one_of_each_kind(gateway.api);
    let traffic = Traffic::back_to_back(&clients);
    let answers_each = if is_full_size() { 100 } else { 25 };
    let let_calls_pass = || traffic.wait_for_each(&clients, answers_each, Record::is_answered);

    let mut incidents = Incidents::default();
    for (index, instance) in fleet.instances.iter_mut().enumerate() {
        let_calls_pass();
        let start = Instant::now();
        instance.restart("KILL");
        incidents.kills.push((index, start..Instant::now()));
    }
    if !matches!(store, Store::Sqlite(_)) {
        let_calls_pass();
        let start = Instant::now();
        store.crash_and_restart();
        fleet.wait_until_serving();
        incidents.store_restart = Some(start..Instant::now());
    }
    let_calls_pass();

    let ledger = Ledger::audit(traffic.finish(), fleet.finish());
    let witness = Instance::start("axum", &store.url(), FLAGS);
    let mut causes = BTreeMap::<Cause, usize>::new();
    for record in ledger.doubts() {
        let mut copies = gateway.passages(record.write);
        copies.retain(|passage| passage.is_signed() && passage.reply != Reply::NotReached);
        let is_still_pending =
            copies.last().is_some_and(|copy| copy.repeat(witness.server.api) == Reply::Pending);
        let doubt =
            Doubt { record, has_run: ledger.runs_of(record) == 1, copies, is_still_pending };
        let cause = incidents.cause_of(&doubt);
        let cause = cause.unwrap_or_else(|| panic!("no cause for {doubt:#?} in {incidents:#?}"));
        *causes.entry(cause).or_default() += 1;
    }
    println!("{store}, with crashes: {ledger}: {causes:?}");
}
