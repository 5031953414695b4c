//! Reading rows by their keys.

use std::collections::HashMap;

use crate::sql::database::Database;
use crate::sql::epoch::Takeover;
use crate::sql::failure::Failure;
use crate::sql::fence::Fence;
use crate::sql::queue::{Operation, Waiting};
use crate::sql::rows::key_of;
use crate::sql::statement::Row;

/// Asks for the row with this key.
pub(in crate::sql) struct Read(pub(in crate::sql) String);

impl Operation for Read {
    /// Each caller decodes its own row, so a corrupt row does not fail the rest of the batch.
    type Output = Option<Row>;

    fn key(&self) -> &str {
        &self.0
    }

    async fn run(
        database: &mut dyn Database,
        fence: &Fence,
        batch: &mut Vec<Waiting<Self>>,
    ) -> Result<(), Failure> {
        // Read the epoch before the rows. If the takeover had ended by then, no old rows are left.
        let takeover =
            if fence.saw_takeover() { fence.update_epoch(database).await? } else { None };

        let mut keys: Vec<_> = batch.iter().map(|waiting| waiting.operation.key()).collect();
        keys.dedup();
        let rows = database.read(&keys).await?;
        let mut by_key = HashMap::with_capacity(rows.len());
        for row in &rows {
            if !awaits_deletion(row, takeover)? {
                by_key.insert(key_of(row)?, row);
            }
        }
        for waiting in batch.drain(..) {
            let row = by_key.get(waiting.operation.key()).copied().cloned();
            waiting.answer(row);
        }
        Ok(())
    }
}

/// Whether this is an old primary's book or unspent context, which the takeover will delete. Reads
/// treat it as already gone. Otherwise an unspent page of such a book would be refused as a replay.
fn awaits_deletion(row: &Row, takeover: Option<Takeover>) -> sqlx::Result<bool> {
    let Some(takeover) = takeover else { return Ok(false) };
    let is_unspent = row.optional_integer("consumed_at")?.is_none();
    Ok(is_unspent && row.text("next_context_id")? != Some(&takeover.row_epoch()))
}
