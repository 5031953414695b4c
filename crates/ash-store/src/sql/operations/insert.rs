//! Inserting contexts, books and answers.

use crate::sql::database::{Database, Fencing};
use crate::sql::epoch::Takeover;
use crate::sql::failure::{Failure, Reason};
use crate::sql::fence::Fence;
use crate::sql::queue::{Operation, Waiting, operations};
use crate::sql::rows::{AnswerRow, NewRow};

impl Operation for NewRow {
    type Output = ();

    fn key(&self) -> &str {
        &self.key
    }

    fn bytes(&self) -> usize {
        self.binding().len() + self.details().map_or(0, str::len)
    }

    async fn run(
        database: &mut dyn Database,
        fence: &Fence,
        batch: &mut Vec<Waiting<Self>>,
    ) -> Result<(), Failure> {
        insert(database, fence, &operations(batch)).await?;
        batch.drain(..).for_each(|waiting| waiting.answer(()));
        Ok(())
    }
}

/// Inserts rows in the current epoch. After a failover, the takeover has to begin before the
/// insert, or it would void these rows as old ones.
async fn insert(
    database: &mut dyn Database,
    fence: &Fence,
    rows: &[&NewRow],
) -> Result<(), Failure> {
    if fence.fencing() == Fencing::On
        && !fence.saw_takeover()
        && let Some(statements) = database.fence()
    {
        match statements.insert_in_own_epoch(rows).await {
            Ok(true) => return Ok(()),
            Err(failure) if !failure.is(Reason::Withheld) => return Err(failure),
            Ok(false) | Err(_) => {}
        }
    }
    let row_epoch = fence.update_epoch(database).await?.map(Takeover::row_epoch);
    database.insert(rows, row_epoch.as_deref()).await
}

/// An answer needs no fence, because losing or keeping one cannot make a request run twice.
impl Operation for AnswerRow {
    type Output = ();

    const IS_BACKGROUND: bool = true;

    fn key(&self) -> &str {
        &self.key
    }

    fn bytes(&self) -> usize {
        self.sealed.len()
    }

    async fn run(
        database: &mut dyn Database,
        _: &Fence,
        batch: &mut Vec<Waiting<Self>>,
    ) -> Result<(), Failure> {
        let mut answers = operations(batch);
        answers.dedup_by(|later, first| later.key == first.key);
        database.keep_answers(&answers).await?;
        batch.drain(..).for_each(|waiting| waiting.answer(()));
        Ok(())
    }
}
