//! Voiding the rows of the old primary, in the order of their keys and in short statements.
//!
//! Every instance that sees a takeover works through the whole table, so the work finishes even if
//! other instances crash. The first to reach the end ends the takeover.

use std::sync::Arc;

use tokio::sync::Mutex;

use crate::sql::database::{FenceStatements, KeyRange, ROWS_AT_ONCE, Sessions};
use crate::sql::epoch::{EpochState, Takeover};
use crate::sql::failure::Failure;
use crate::sql::options::SETUP_TIMEOUT;

/// Voids a small table and ends the takeover in one step, so that none of its rows has to record an
/// epoch. A larger table is left to the background task, so that no request waits for it.
pub(super) async fn finish_if_small(
    statements: &mut dyn FenceStatements,
    takeover: Takeover,
) -> Result<(), Failure> {
    let step = Step::after(statements, "").await?;
    if step.is_last { step.run(statements, takeover).await } else { Ok(()) }
}

/// The keys above `after`, up to and including `last_key`.
struct Step {
    after: String,
    last_key: String,
    /// The table has no later key.
    is_last: bool,
}

impl Step {
    async fn after(statements: &mut dyn FenceStatements, after: &str) -> Result<Self, Failure> {
        let rows = statements.next_keys(after).await?;
        let keys = rows.first().ok_or(sqlx::Error::RowNotFound)?;
        Ok(Self {
            after: after.into(),
            last_key: keys.text("last_key")?.unwrap_or(after).into(),
            is_last: keys.integer("found")? < ROWS_AT_ONCE,
        })
    }

    async fn run(
        &self,
        statements: &mut dyn FenceStatements,
        takeover: Takeover,
    ) -> Result<(), Failure> {
        statements.void(KeyRange { after: &self.after, last: &self.last_key }, takeover).await?;
        if self.is_last && statements.replace_epoch(takeover.hits, takeover.primary()).await? {
            tracing::info!("the ASH rows of the database's old primary are all void");
        }
        Ok(())
    }
}

pub(super) struct BackgroundVoiding {
    sessions: Arc<dyn Sessions>,
    /// How far the voiding has got. The running task holds this lock. If it fails, the next task
    /// resumes from here.
    progress: Arc<Mutex<Option<Progress>>>,
}

struct Progress {
    takeover: Takeover,
    last_key: String,
}

impl BackgroundVoiding {
    pub(super) fn new(sessions: Arc<dyn Sessions>) -> Self {
        Self { sessions, progress: Arc::default() }
    }

    /// Starts the task, unless it is running.
    pub(super) fn keep_going(&self, takeover: Takeover) {
        let Ok(mut progress) = Arc::clone(&self.progress).try_lock_owned() else { return };
        let sessions = Arc::clone(&self.sessions);
        tokio::spawn(async move {
            progress.take_if(|progress| progress.takeover != takeover);
            let progress = progress.get_or_insert(Progress { takeover, last_key: String::new() });
            if let Err(error) = void_the_rest(&*sessions, progress).await {
                tracing::warn!(%error, "voiding the old primary's ASH rows paused, and will go on");
            }
        });
    }
}

/// Voids the rest of the table. Each step takes a new session, so that requests can run in between
/// even on a small pool.
async fn void_the_rest(sessions: &dyn Sessions, progress: &mut Progress) -> Result<(), Failure> {
    loop {
        let mut database = sessions.open(SETUP_TIMEOUT).await?;
        let Some(statements) = database.fence() else { return Ok(()) };
        match statements.read_epoch().await?.state() {
            EpochState::TakeoverByThisPrimary(takeover) if takeover == progress.takeover => {}
            // Another instance has ended the takeover, or the primary has changed again.
            _ => return Ok(()),
        }
        let step = Step::after(statements, &progress.last_key).await?;
        step.run(statements, progress.takeover).await?;
        if step.is_last {
            return Ok(());
        }
        progress.last_key = step.last_key;
    }
}
