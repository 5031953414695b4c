//! The failover fence.
//!
//! A promoted replica may lack the latest spends. So the [epoch](super::epoch) says which primary
//! the tables were written on, and each statement that spends or links requires that it is this one.
//! On another primary, the first instance to notice begins a takeover:
//!
//! 1. It starts a new epoch, which changes one row. Service is then back, for the rows that are
//!    written from now on. They record the new epoch.
//! 2. It voids all other rows, a few at a time.
//! 3. It sets the epoch to the new primary's plain number. New rows then record none.
//!
//! Safety rests on the SQL conditions alone. The state that an instance caches here only saves
//! work.

mod voiding;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::database::{Database, FenceStatements, Fencing, Sessions};
use super::epoch::{EpochReading, EpochState, Takeover};
use super::failure::{Failure, Reason};
use voiding::BackgroundVoiding;

/// How often `claim_epoch` reads the epoch before it gives up. A missing epoch followed by a lost
/// race takes three reads, so more than this suggests that two servers are answering.
const MAX_EPOCH_READINGS: usize = 5;

pub(super) struct Fence {
    is_on: AtomicBool,
    /// The application turned the fence on explicitly, so losing it is logged as an error.
    was_asked_for: bool,
    saw_takeover: AtomicBool,
    voiding: BackgroundVoiding,
}

impl Fence {
    pub(super) fn new(is_on: bool, was_asked_for: bool, sessions: Arc<dyn Sessions>) -> Self {
        let voiding = BackgroundVoiding::new(sessions);
        Self { is_on: is_on.into(), was_asked_for, saw_takeover: false.into(), voiding }
    }

    pub(super) fn fencing(&self) -> Fencing {
        if self.is_on.load(Relaxed) { Fencing::On } else { Fencing::Off }
    }

    /// Whether a takeover was under way when this instance last read the epoch.
    pub(super) fn saw_takeover(&self) -> bool {
        self.saw_takeover.load(Relaxed)
    }

    /// If the fence is on, makes sure that the epoch names this primary, and begins a takeover if
    /// it does not. Returns the takeover if one is in progress.
    pub(super) async fn update_epoch(
        &self,
        database: &mut dyn Database,
    ) -> Result<Option<Takeover>, Failure> {
        let takeover = match database.fence() {
            Some(statements) if self.fencing() == Fencing::On => {
                self.claim_epoch(statements).await?
            }
            _ => None,
        };
        self.saw_takeover.store(takeover.is_some(), Relaxed);
        if let Some(takeover) = takeover {
            self.voiding.keep_going(takeover);
        }
        Ok(takeover)
    }

    /// Instances race here, so each change is conditional and the epoch is read again after it.
    async fn claim_epoch(
        &self,
        statements: &mut dyn FenceStatements,
    ) -> Result<Option<Takeover>, Failure> {
        for _ in 0..MAX_EPOCH_READINGS {
            let Some(epoch) = self.read_epoch(statements).await? else { return Ok(None) };
            match epoch.state() {
                EpochState::NamesThisPrimary => return Ok(None),
                EpochState::TakeoverByThisPrimary(takeover) => return Ok(Some(takeover)),
                EpochState::Missing => statements.write_first_epoch(epoch.primary).await?,
                EpochState::NamesAnother { hits } => {
                    begin_takeover(statements, hits, epoch.primary).await?;
                }
            }
        }
        Err(Failure::EpochKeepsChanging)
    }

    /// Reads the epoch. If the database withholds the primary's number, this turns the fence off
    /// until the process restarts, and returns `None`.
    async fn read_epoch(
        &self,
        statements: &mut dyn FenceStatements,
    ) -> Result<Option<EpochReading>, Failure> {
        let refusal = match statements.read_epoch().await {
            Err(refusal) if refusal.is(Reason::Withheld) => refusal,
            result => return result.map(Some),
        };
        // Ask for the number alone. A permission error on the table must not turn the fence off.
        match statements.primary().await {
            Err(error) if error.is(Reason::Withheld) => {
                if self.is_on.swap(false, Relaxed) {
                    self.report_withheld(&error);
                }
                Ok(None)
            }
            _ => Err(refusal),
        }
    }

    /// Logs that the fence is off. The advice is for PostgreSQL, the only database that can
    /// withhold its primary's number.
    fn report_withheld(&self, error: &Failure) {
        const MESSAGE: &str = "the database does not tell which primary it is, so the failover \
            fence is off: a promoted replica may accept a replay. To turn it on, run `GRANT \
            EXECUTE ON FUNCTION pg_current_wal_lsn(), pg_walfile_name(pg_lsn) TO` the store's \
            role, and restart this service";
        if self.was_asked_for {
            tracing::error!(%error, "{MESSAGE}");
        } else {
            tracing::warn!(%error, "{MESSAGE}");
        }
    }
}

async fn begin_takeover(
    statements: &mut dyn FenceStatements,
    old_epoch: u64,
    primary: u64,
) -> Result<(), Failure> {
    let takeover = Takeover::by(primary);
    if statements.replace_epoch(old_epoch, takeover.hits).await? {
        tracing::warn!(
            "the database has another primary, which may lack the latest spends; voiding the \
             unspent ASH contexts, the books and the chains not yet continued"
        );
        voiding::finish_if_small(statements, takeover).await?;
    }
    Ok(())
}
