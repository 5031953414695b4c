//! A handler that waits for a lock until its caller has timed out.

use ash_conformance::harness::{Postgres, wait_until};

use super::callers::{Callers, TIMEOUT, Transfer};
use super::database::{Database, OPENING_BALANCE};
use super::start_wallet;
use crate::rig::{Language, Write};

/// Counts the handlers that have waited six seconds for the test's lock, and whose key a retry is
/// waiting for.
const STALLED_AND_RETRIED: &str = "
    SELECT count(DISTINCT handler.pid)
    FROM pg_stat_activity locker, pg_stat_activity handler, pg_stat_activity retry
    WHERE locker.query LIKE 'UPDATE accounts SET cents = cents WHERE%'
      AND locker.pid = ANY (pg_blocking_pids(handler.pid))
      AND handler.pid = ANY (pg_blocking_pids(retry.pid))
      AND retry.query LIKE 'INSERT INTO idempotency_keys%'
      AND now() - handler.xact_start > interval '6 seconds'";

/// Lets a transfer in each language stall past its time-out and be retried, and then end.
pub fn stall_a_transfer_in_each_language(
    database: &Database,
    callers: &Callers,
    mut next_write: impl FnMut() -> Write,
) -> Vec<Transfer> {
    assert!(TIMEOUT.as_secs() < 6);
    // The recipient's name sorts last, so a stalled handler holds no lock on it.
    let (senders, recipient) = (["stalled-rust", "stalled-javascript"], "stalled-to");
    [senders[0], senders[1], recipient].into_iter().for_each(|name| database.add_account(name));
    let lock = database.lock_accounts(&senders);

    let transfers = senders.map(|from| Transfer::new(next_write(), from, recipient, 250));
    let start =
        |(language, transfer)| database.runtime.spawn(callers.clone().pay(language, transfer));
    let calls: Vec<_> = Language::ALL.into_iter().zip(transfers.clone()).map(start).collect();
    std::thread::sleep(TIMEOUT);
    wait_until("both are stalled and retried", || database.count(STALLED_AND_RETRIED) == 2);
    // A caller who looked the transfer up now would conclude that it was never made.
    assert!(!transfers.iter().any(|transfer| database.has_transfer(&transfer.key)));

    database.runtime.block_on(lock.rollback()).unwrap();
    for call in calls {
        assert_eq!(database.runtime.block_on(call).unwrap(), OPENING_BALANCE - 250);
    }
    transfers.into()
}

#[test]
#[ignore = "needs Node.js, PostgreSQL and the examples"]
fn a_retry_waits_for_the_stalled_handler_and_pays_nothing_more() {
    let postgres = Postgres::start();
    let wallet = start_wallet(&postgres.url(), "memory");
    let (database, callers) = (Database::open(&postgres.url()), Callers::of(wallet.server.api));
    let mut writes = (0..).map(Write);
    let transfers =
        stall_a_transfer_in_each_language(&database, &callers, || writes.next().unwrap());
    database.assert_has_exactly(&transfers);
}
