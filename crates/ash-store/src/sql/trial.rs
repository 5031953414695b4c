//! Trying each statement at start-up.
//!
//! A server may speak a database's protocol but lack part of its SQL, or an account may lack a
//! permission. Without this trial, that would show only when the first such request failed.
//!
//! The rows of the trial expired in 1970, so nothing can use them, and its last step removes them.

use ash_core::ContextId;

use super::database::{Database, FenceStatements, Fencing, Increment, KeyRange, Link, Spend};
use super::epoch::Takeover;
use super::failure::{Failure, Reason};
use super::rows::{AnswerRow, Mark, NewRow};
use crate::{ConnectError, StoreError, UnixMillis};

const LONG_AGO: UnixMillis = UnixMillis(0);

#[derive(Debug, thiserror::Error)]
#[error("the database refuses the statement that {purpose}: {failure}")]
pub(super) struct TrialError {
    purpose: &'static str,
    pub(super) failure: Failure,
}

impl From<TrialError> for ConnectError {
    fn from(error: TrialError) -> Self {
        if error.failure.is_refusal() {
            Self::Unavailable(StoreError::backend(error.to_string()))
        } else {
            error.failure.into()
        }
    }
}

pub(super) async fn try_every_statement(
    database: &mut dyn Database,
    fencing: Fencing,
) -> Result<(), TrialError> {
    // This comes first too, so that an account that may not delete leaves no rows behind.
    clean_up(database).await?;
    try_operations(database, 1, fencing).await?;
    match try_operations(database, 2, fencing).await {
        // This is only a warning, because the queue splits a refused batch into single operations.
        Err(error) if error.failure.is_refusal() => tracing::warn!(
            %error,
            "the database refuses a batch, so ASH will run such operations one by one, and slower"
        ),
        result => result?,
    }
    if fencing == Fencing::On
        && let Some(statements) = database.fence()
    {
        try_takeover(statements).await?;
    }
    clean_up(database).await
}

async fn try_operations(
    database: &mut dyn Database,
    batch_size: usize,
    fencing: Fencing,
) -> Result<(), TrialError> {
    let ids: Result<Vec<_>, _> = (0..batch_size).map(|_| ContextId::generate()).collect();
    let ids = &ids.map_err(|error| TrialError {
        purpose: "issues a context",
        failure: sqlx::Error::Encode(error.into()).into(),
    })?;
    let keys: Vec<_> = ids.iter().map(ContextId::as_str).collect();

    let rows = each(ids, |id| NewRow::expired(id.to_string()));
    accepted("issues a context", database.insert(&refs(&rows), None).await)?;
    accepted("reads a context", database.read(&keys).await)?;

    let spends = each(ids, |id| Spend { id: id.clone(), proof_hash: String::new(), now: LONG_AGO });
    accepted("spends a context", database.spend(&refs(&spends), fencing).await)?;

    let links = each(ids, |id| Link { id: id.clone(), next: id.clone() });
    accepted("continues a chain", database.link(&refs(&links), fencing).await)?;

    let marks = each(ids, |id| Mark {
        key: format!("page:{id}.0"),
        book_key: id.to_string(),
        spent_at: LONG_AGO,
        expires_at: LONG_AGO,
    });
    accepted("spends a page", database.spend_pages(&refs(&marks), fencing).await)?;

    let answers = each(ids, |id| AnswerRow {
        key: format!("answer:{id}"),
        kept_at: LONG_AGO,
        keep_until: LONG_AGO,
        sealed: "".into(),
    });
    accepted("keeps an answer", database.keep_answers(&refs(&answers)).await)?;

    let increments =
        each(&keys, |&key| Increment { key, hits: 1, now: LONG_AGO, window_end: LONG_AGO });
    accepted("counts for the rate limit", database.count(&increments).await)
}

/// Tries the fence's statements with a made-up epoch, so that they change nothing.
async fn try_takeover(statements: &mut dyn FenceStatements) -> Result<(), TrialError> {
    let takeover = Takeover::by(0);
    let hits = takeover.hits;
    accepted("records a new primary", statements.replace_epoch(hits, hits).await)?;
    accepted("finds an old primary's rows", statements.next_keys("~").await)?;
    let no_keys = KeyRange { after: "~", last: "~~" };
    accepted("voids an old primary's rows", statements.void(no_keys, takeover).await)
}

async fn clean_up(database: &mut dyn Database) -> Result<(), TrialError> {
    accepted("removes expired contexts", database.remove_rows(0).await)?;
    accepted("removes expired counters", database.remove_counters(0).await)
}

fn accepted<T>(purpose: &'static str, result: Result<T, Failure>) -> Result<(), TrialError> {
    match result {
        // A statement that got as far as waiting for a lock is one that the server understands.
        Err(failure) if !failure.is(Reason::LockTimeout) => Err(TrialError { purpose, failure }),
        _ => Ok(()),
    }
}

fn each<I, T>(items: &[I], make: impl Fn(&I) -> T) -> Vec<T> {
    items.iter().map(make).collect()
}

fn refs<T>(items: &[T]) -> Vec<&T> {
    items.iter().collect()
}
