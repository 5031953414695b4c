//! The logic that spends, links and page spends share. Each is a "claim" on one row, and at most
//! one of several competing claims wins.

use crate::sql::database::{Database, Fencing, Link, Spend, Winners};
use crate::sql::failure::{Failure, Reason};
use crate::sql::fence::Fence;
use crate::sql::queue::{Operation, Waiting};
use crate::sql::rows::Mark;

/// An operation that competes for one row. It either wins and changes the row, or changes nothing.
pub(in crate::sql) trait Claim: Sized + Send + Sync + 'static {
    fn row_key(&self) -> &str;

    /// Makes claims on distinct rows.
    fn attempt(
        database: &mut dyn Database,
        claims: &[&Self],
        fencing: Fencing,
    ) -> impl Future<Output = Result<Winners, Failure>> + Send;

    /// This claim's verdict, given the result of an earlier claim on the same row in the same
    /// batch. Only the earlier one was sent. `None` means that this one must be sent too.
    fn verdict_behind(&self, _earlier: &Self, _earlier_won: bool) -> Option<Verdict> {
        Some(Verdict::Lost)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::sql) enum Verdict {
    Won,
    Lost,
}

impl Claim for Spend {
    fn row_key(&self) -> &str {
        self.id.as_str()
    }

    async fn attempt(
        database: &mut dyn Database,
        spends: &[&Self],
        fencing: Fencing,
    ) -> Result<Winners, Failure> {
        database.spend(spends, fencing).await
    }
}

impl Claim for Mark {
    fn row_key(&self) -> &str {
        &self.key
    }

    async fn attempt(
        database: &mut dyn Database,
        marks: &[&Self],
        fencing: Fencing,
    ) -> Result<Winners, Failure> {
        database.spend_pages(marks, fencing).await
    }
}

impl Claim for Link {
    fn row_key(&self) -> &str {
        self.id.as_str()
    }

    async fn attempt(
        database: &mut dyn Database,
        links: &[&Self],
        fencing: Fencing,
    ) -> Result<Winners, Failure> {
        database.link(links, fencing).await
    }

    /// Linking is idempotent, so identical links share one result. If a different link failed,
    /// still try this one: it may already be stored.
    fn verdict_behind(&self, earlier: &Self, earlier_won: bool) -> Option<Verdict> {
        match (self.next == earlier.next, earlier_won) {
            (true, true) => Some(Verdict::Won),
            (true, false) | (false, true) => Some(Verdict::Lost),
            (false, false) => None,
        }
    }
}

impl<C: Claim> Operation for C {
    type Output = Verdict;

    fn key(&self) -> &str {
        self.row_key()
    }

    async fn run(
        database: &mut dyn Database,
        fence: &Fence,
        batch: &mut Vec<Waiting<Self>>,
    ) -> Result<(), Failure> {
        // A claim also loses if the epoch is missing or names another primary. So update the epoch
        // and retry the losers once, before telling them that they lost.
        if fence.fencing() == Fencing::On {
            match attempt(database, batch, Fencing::On).await {
                Ok(winners) => answer(batch, &winners, Losers::Stay),
                Err(failure) if failure.is(Reason::Withheld) => {}
                Err(failure) => return Err(failure),
            }
            if !batch.is_empty() {
                fence.update_epoch(database).await?;
            }
        }
        while !batch.is_empty() {
            let winners = attempt(database, batch, fence.fencing()).await?;
            answer(batch, &winners, Losers::AreTold);
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Losers {
    Stay,
    AreTold,
}

/// Groups a sorted batch by row, into each row's first claim and its later ones.
fn by_row<C: Claim>(batch: &[Waiting<C>]) -> impl Iterator<Item = (&Waiting<C>, &[Waiting<C>])> {
    batch.chunk_by(|a, b| a.operation.key() == b.operation.key()).filter_map(<[_]>::split_first)
}

/// Sends only the first claim on each row. The database reports which rows changed, so it could not
/// show which of two claims on one row had won.
async fn attempt<C: Claim>(
    database: &mut dyn Database,
    batch: &[Waiting<C>],
    fencing: Fencing,
) -> Result<Winners, Failure> {
    let claims: Vec<_> = by_row(batch).map(|(first, _)| &first.operation).collect();
    C::attempt(database, &claims, fencing).await
}

fn answer<C: Claim>(batch: &mut Vec<Waiting<C>>, winners: &Winners, losers: Losers) {
    let mut verdicts = Vec::with_capacity(batch.len());
    for (first, behind) in by_row(batch) {
        let first_won = winners.contains(first.operation.key());
        if !first_won && losers == Losers::Stay {
            verdicts.extend(std::iter::repeat_n(None, 1 + behind.len()));
            continue;
        }
        verdicts.push(Some(if first_won { Verdict::Won } else { Verdict::Lost }));
        let later = behind.iter().map(|waiting| &waiting.operation);
        verdicts.extend(later.map(|claim| claim.verdict_behind(&first.operation, first_won)));
    }
    for (waiting, verdict) in std::mem::take(batch).into_iter().zip(verdicts) {
        match verdict {
            Some(verdict) => waiting.answer(verdict),
            None => batch.push(waiting),
        }
    }
}
