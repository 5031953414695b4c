//! Two wallets behind the lossy gateway, while instances are killed at `COMMIT`, handlers stall and
//! the store restarts. Every transfer is made exactly once, and every caller learns so.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use ash_conformance::harness::wait_until;
use tokio::task::JoinSet;

use super::callers::{Callers, Transfer};
use super::commit_trap::{Moment, TrappedWallets};
use super::database::Database;
use super::stalls::stall_a_transfer_in_each_language;
use crate::is_full_size;
use crate::rig::{Fault, Gateway, Language, Store, Write};

const ACCOUNTS: usize = 24;

fn account(number: usize) -> String {
    format!("account-{}", number % ACCOUNTS)
}

#[derive(Default)]
struct Progress {
    started: AtomicUsize,
    paid: AtomicUsize,
    is_over: AtomicBool,
}

impl Progress {
    fn next_write(&self) -> Write {
        Write(self.started.fetch_add(1, SeqCst))
    }

    fn wait_for_more(&self, transfers: usize) {
        for goal in (self.paid.load(SeqCst) + 1..).take(transfers) {
            wait_until("another transfer is paid", || self.paid.load(SeqCst) >= goal);
        }
    }
}

/// One account's owner, who pays the others in turn. Gives the transfers that were reported as paid.
async fn keep_paying(
    owner: usize,
    callers: Callers,
    progress: Arc<Progress>,
) -> Vec<(Language, Write, Transfer)> {
    let (language, mut paid) = (Language::ALL[owner % 2], Vec::new());
    while !progress.is_over.load(SeqCst) {
        let write = progress.next_write();
        let to = account(owner + 1 + write.0 % (ACCOUNTS - 1));
        let transfer = Transfer::new(write, &account(owner), &to, 1 + write.0 as i64 % 9);
        callers.clone().pay(language, transfer.clone()).await;
        paid.push((language, write, transfer));
        progress.paid.fetch_add(1, SeqCst);
    }
    paid
}

fn every_transfer_is_made_once(database_url: &str, store: &mut Store) {
    let (least_transfers, kills) = if is_full_size() { (10_000, 40) } else { (1000, 8) };
    let mut wallets = TrappedWallets::start(database_url, &store.url());
    let database = Database::open(database_url);
    let gateway = Gateway::lossy(wallets.fleet.apis());
    let (callers, progress) = (Callers::of(gateway.api), Arc::<Progress>::default());
    (0..ACCOUNTS).for_each(|owner| database.add_account(&account(owner)));
    let mut owners = JoinSet::new();
    for owner in 0..ACCOUNTS {
        let paying = keep_paying(owner, callers.clone(), Arc::clone(&progress));
        owners.spawn_on(paying, database.runtime.handle());
    }

    let between_faults = least_transfers / (2 * kills);
    for (count, moment) in Moment::ALL.into_iter().cycle().take(kills).enumerate() {
        if count == kills / 2 {
            progress.wait_for_more(between_faults);
            store.crash_and_restart();
        }
        progress.wait_for_more(between_faults);
        let kill = wallets.kill_at(moment, &database, || ());
        wallets.fleet.instances[kill.instance].restart("KILL");
    }
    let mut transfers =
        stall_a_transfer_in_each_language(&database, &callers, || progress.next_write());
    progress.wait_for_more(least_transfers.saturating_sub(progress.paid.load(SeqCst)));
    progress.is_over.store(true, SeqCst);

    let paid = database.runtime.block_on(owners.join_all()).concat();
    transfers.extend(paid.iter().map(|(.., transfer)| transfer.clone()));
    assert_eq!(transfers.len(), progress.started.load(SeqCst));
    // A handler that was left behind could still pay twice, so the audit waits for all of them.
    wait_until("no handler is left", || database.count(OPEN_TRANSACTIONS) == 0);
    database.assert_has_exactly(&transfers);

    // Each caller has overcome every fault of the network.
    for language in Language::ALL {
        let writes = paid.iter().filter(|(own, ..)| *own == language);
        let passages: Vec<_> = writes.flat_map(|(_, write, _)| gateway.passages(*write)).collect();
        for fault in Fault::ALL {
            assert!(passages.iter().any(|it| it.fault == Some(fault)), "{language:?}: {fault:?}");
        }
    }
    println!("{store}: {} transfers, each paid once, through {kills} kills", transfers.len());
}

const OPEN_TRANSACTIONS: &str = "
    SELECT count(*) FROM pg_stat_activity
    WHERE xact_start IS NOT NULL AND pid <> pg_backend_pid() AND backend_type = 'client backend'";

#[test]
#[ignore = "needs Node.js, PostgreSQL, redis-server and the examples"]
fn with_the_store_on_redis() {
    let database = Store::postgres();
    every_transfer_is_made_once(&database.url(), &mut Store::redis());
}

/// The store is in the wallet's own database, so its restart also breaks the transfers under way.
#[test]
#[ignore = "needs Node.js, PostgreSQL and the examples"]
fn with_the_store_on_postgres() {
    let mut store = Store::postgres();
    every_transfer_is_made_once(&store.url(), &mut store);
}
