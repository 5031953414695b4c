//! Counting hits. All of a batch's hits on one counter are added in one step.

use std::collections::HashMap;
use std::time::Duration;

use crate::sql::database::{Database, Increment};
use crate::sql::failure::Failure;
use crate::sql::fence::Fence;
use crate::sql::queue::{Operation, Waiting};
use crate::{Count, UnixMillis};

pub(in crate::sql) struct Hit {
    pub(in crate::sql) key: String,
    pub(in crate::sql) window: Duration,
    pub(in crate::sql) now: UnixMillis,
}

impl Operation for Hit {
    type Output = Count;

    fn key(&self) -> &str {
        &self.key
    }

    async fn run(
        database: &mut dyn Database,
        _: &Fence,
        batch: &mut Vec<Waiting<Self>>,
    ) -> Result<(), Failure> {
        let by_counter = batch.chunk_by(|a, b| a.operation.key == b.operation.key);
        let increments: Vec<_> = by_counter.filter_map(increment).collect();
        let rows = database.count(&increments).await?;

        let mut counts = HashMap::new();
        for row in &rows {
            let count = Count::new(row.integer("hits")?, UnixMillis(row.integer("resets_at")?));
            counts.insert(row.text("counter_key")?.unwrap_or_default(), count);
        }
        // The last hit on a counter gets its total, and each earlier one gets one less.
        while let Some(last) = batch.last() {
            let count = counts.get_mut(last.operation.key()).ok_or(Failure::ChangedRowsUnknown)?;
            batch.pop().into_iter().for_each(|waiting| waiting.answer(*count));
            count.hits = count.hits.saturating_sub(1);
        }
        Ok(())
    }
}

/// Merges a batch's hits on one counter into one increment, at the time of the latest hit.
fn increment(hits: &[Waiting<Hit>]) -> Option<Increment<'_>> {
    let Hit { key, window, now } =
        hits.iter().map(|hit| &hit.operation).max_by_key(|hit| hit.now)?;
    Some(Increment { key, hits: hits.len() as u64, now: *now, window_end: *now + *window })
}
