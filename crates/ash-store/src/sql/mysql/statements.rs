//! MySQL's statements.
//!
//! `{input}` is the batch, as a query with a row for each operation. A batch of one has a simpler
//! statement where that is faster than the join. `STRAIGHT_JOIN` and `FORCE INDEX` keep the server
//! from scanning a small table, which would lock every row.

use async_trait::async_trait;
use sqlx::MySql;

use super::fence::{may_link, may_spend};
use super::literal::Literal::{Number, Text, Time};
use super::literal::select_rows;
use crate::sql::connections::Session;
use crate::sql::database::{
    Database, FenceStatements, Fencing, Increment, Link, ROWS_AT_ONCE, Spend, Winners,
};
use crate::sql::failure::Failure;
use crate::sql::mark_token::MarkToken;
use crate::sql::rows::{AnswerRow, Mark, NewRow};
use crate::sql::statement::{Outcome, Row, Statement, Tables, millis, placeholders};

#[async_trait]
impl Database for Session<MySql> {
    async fn insert(&mut self, rows: &[&NewRow], row_epoch: Option<&str>) -> Result<(), Failure> {
        let Tables { contexts, .. } = self.tables();
        let values = placeholders("(?, ?, ?, ?, ?, ?, ?, ?)", rows.len());
        let statement = Statement::new(format!(
            "INSERT INTO {contexts} (context_id, binding, mode, issued_at, expires_at, nonce, \
                                     details, next_context_id) \
             VALUES {values}"
        ))
        .bind_rows(rows, |statement, row| {
            let statement = statement.bind(&row.key).bind(row.binding()).bind(row.mode());
            let statement = statement.bind(millis(row.issued_at)).bind(millis(row.expires_at));
            statement.bind(row.secret()).bind(row.details()).bind(row_epoch)
        });
        self.run(statement).await.map(drop)
    }

    async fn read(&mut self, keys: &[&str]) -> Result<Vec<Row>, Failure> {
        let Tables { contexts, .. } = self.tables();
        let wanted = placeholders("?", keys.len());
        let statement = Statement::new(format!(
            "SELECT context_id, binding, mode, issued_at, expires_at, nonce, details, \
                    consumed_at, proof_hash, next_context_id \
             FROM {contexts} WHERE context_id IN ({wanted})"
        ))
        .bind_rows(keys, |statement, key| statement.bind(key));
        Ok(self.run(statement).await?.rows)
    }

    async fn spend(&mut self, spends: &[&Spend], fencing: Fencing) -> Result<Winners, Failure> {
        let Tables { contexts, counters, .. } = self.tables();
        let fence = may_spend(counters, fencing);
        if let [spend] = spends {
            let (id, proof, now) =
                (Text(spend.id.as_str()), Text(&spend.proof_hash), Time(spend.now));
            let statement = Statement::new(format!(
                "UPDATE {contexts} SET consumed_at = {now}, proof_hash = {proof} \
                 WHERE context_id = {id} AND consumed_at IS NULL AND expires_at > {now} AND {fence}"
            ));
            return Ok(Winners::if_matched(spend.id.as_str(), self.run(statement).await?.matched));
        }
        let input = select_rows(spends, ["id", "proof", "moment"], |spend| {
            [Text(spend.id.as_str()), Text(&spend.proof_hash), Time(spend.now)]
        });
        let statement = Statement::transaction(&[
            "BEGIN",
            &format!(
                "SELECT context_id FROM ({input}) AS input \
                 STRAIGHT_JOIN {contexts} FORCE INDEX (PRIMARY) ON context_id = input.id \
                 WHERE consumed_at IS NULL AND expires_at > input.moment AND {fence} \
                 FOR UPDATE"
            ),
            &format!(
                "UPDATE ({input}) AS input \
                 STRAIGHT_JOIN {contexts} FORCE INDEX (PRIMARY) ON context_id = input.id \
                 SET consumed_at = input.moment, proof_hash = input.proof \
                 WHERE consumed_at IS NULL AND expires_at > input.moment AND {fence}"
            ),
            "COMMIT",
        ]);
        locked_then_updated(&self.run(statement).await?)
    }

    async fn link(&mut self, links: &[&Link], fencing: Fencing) -> Result<Winners, Failure> {
        let Tables { contexts, counters, .. } = self.tables();
        let is_open = may_link(counters, fencing);
        if let [link] = links {
            let (id, next) = (Text(link.id.as_str()), Text(link.next.as_str()));
            let statement = Statement::new(format!(
                "UPDATE {contexts} SET next_context_id = {next} \
                 WHERE context_id = {id} AND consumed_at IS NOT NULL \
                       AND (next_context_id = {next} OR {is_open})"
            ));
            return Ok(Winners::if_matched(link.id.as_str(), self.run(statement).await?.matched));
        }
        let input = select_rows(links, ["id", "next_id"], |link| {
            [Text(link.id.as_str()), Text(link.next.as_str())]
        });
        let statement = Statement::transaction(&[
            "BEGIN",
            &format!(
                "SELECT context_id FROM ({input}) AS input \
                 STRAIGHT_JOIN {contexts} FORCE INDEX (PRIMARY) ON context_id = input.id \
                 WHERE consumed_at IS NOT NULL AND (next_context_id = input.next_id OR {is_open}) \
                 FOR UPDATE"
            ),
            &format!(
                "UPDATE ({input}) AS input \
                 STRAIGHT_JOIN {contexts} FORCE INDEX (PRIMARY) ON context_id = input.id \
                 SET next_context_id = input.next_id \
                 WHERE consumed_at IS NOT NULL AND (next_context_id = input.next_id OR {is_open})"
            ),
            "COMMIT",
        ]);
        locked_then_updated(&self.run(statement).await?)
    }

    /// The statement locks the book's row. Otherwise it could see the book, wait for a transaction
    /// that deletes both the book and the mark, and then insert the mark again, allowing a replay.
    /// The lock is shared, so spends of one book's pages do not block each other.
    async fn spend_pages(&mut self, marks: &[&Mark], fencing: Fencing) -> Result<Winners, Failure> {
        let Tables { contexts, counters, .. } = self.tables();
        let (fence, token) = (may_spend(counters, fencing), MarkToken::generate()?);
        let owner = Text(token.as_str());
        let input = select_rows(marks, ["id", "book_id", "moment", "expiry"], |mark| {
            [Text(&mark.key), Text(&mark.book_key), Time(mark.spent_at), Time(mark.expires_at)]
        });
        let statement = Statement::new(format!(
            "INSERT IGNORE INTO {contexts} \
                 (context_id, binding, issued_at, expires_at, consumed_at, proof_hash) \
             SELECT input.id, '', input.moment, input.expiry, input.moment, {owner} \
             FROM ({input}) AS input \
             STRAIGHT_JOIN {contexts} AS book FORCE INDEX (PRIMARY) \
                 ON book.context_id = input.book_id \
             WHERE {fence} \
             LOCK IN SHARE MODE"
        ));
        let inserted = self.run(statement).await?.matched;
        token.winners(self, marks, inserted).await
    }

    /// MySQL assigns from left to right, so `hits` is set first, while `resets_at` has its old
    /// value.
    async fn count(&mut self, increments: &[Increment<'_>]) -> Result<Vec<Row>, Failure> {
        let Tables { counters, .. } = self.tables();
        let (add, read) = if let [Increment { key, hits, now, window_end }] = *increments {
            let (key, added, now, end) = (Text(key), Number(hits), Time(now), Time(window_end));
            let add = format!(
                "INSERT INTO {counters} (counter_key, hits, resets_at) \
                 VALUES ({key}, {added}, {end}) \
                 ON DUPLICATE KEY UPDATE \
                     hits = IF(resets_at <= {now}, 0, hits) + {added}, \
                     resets_at = IF(resets_at <= {now}, {end}, LEAST(resets_at, {end}))"
            );
            let read = format!(
                "SELECT counter_key, hits, resets_at FROM {counters} WHERE counter_key = {key}"
            );
            (add, read)
        } else {
            let input = select_rows(increments, ["id", "added", "moment", "window_end"], |each| {
                [Text(each.key), Number(each.hits), Time(each.now), Time(each.window_end)]
            });
            let add = format!(
                "INSERT INTO {counters} (counter_key, hits, resets_at) \
                 SELECT input.id, input.added, input.window_end FROM ({input}) AS input \
                 ON DUPLICATE KEY UPDATE \
                     hits = IF(resets_at <= input.moment, 0, hits) + input.added, \
                     resets_at = IF(resets_at <= input.moment, input.window_end, \
                                    LEAST(resets_at, input.window_end))"
            );
            let read = format!(
                "SELECT counter_key, hits, resets_at FROM ({input}) AS input \
                 JOIN {counters} ON counter_key = input.id"
            );
            (add, read)
        };
        Ok(self.run(Statement::transaction(&["BEGIN", &add, &read, "COMMIT"])).await?.rows)
    }

    /// This avoids `INSERT IGNORE`, which would let the server silently truncate a long answer.
    async fn keep_answers(&mut self, answers: &[&AnswerRow]) -> Result<(), Failure> {
        let Tables { contexts, .. } = self.tables();
        let values = placeholders("(?, '', ?, ?, ?, ?)", answers.len());
        let statement = Statement::new(format!(
            "INSERT INTO {contexts} \
                 (context_id, binding, issued_at, consumed_at, expires_at, details) \
             VALUES {values} \
             ON DUPLICATE KEY UPDATE issued_at = issued_at"
        ))
        .bind_rows(
            answers,
            |statement, AnswerRow { key, kept_at, keep_until, sealed }| {
                let statement = statement.bind(key).bind(millis(*kept_at)).bind(millis(*kept_at));
                statement.bind(millis(*keep_until)).bind(&**sealed)
            },
        );
        self.run(statement).await.map(drop)
    }

    async fn remove_rows(&mut self, until: i64) -> Result<u64, Failure> {
        let Tables { contexts, .. } = self.tables();
        let statement = Statement::new(format!(
            "DELETE FROM {contexts} WHERE expires_at <= {until} \
             ORDER BY expires_at LIMIT {ROWS_AT_ONCE}"
        ));
        Ok(self.run(statement).await?.matched)
    }

    async fn remove_counters(&mut self, until: i64) -> Result<u64, Failure> {
        let Tables { counters, .. } = self.tables();
        let statement = Statement::new(format!(
            "DELETE FROM {counters} WHERE resets_at <= {until} \
             ORDER BY resets_at LIMIT {ROWS_AT_ONCE}"
        ));
        Ok(self.run(statement).await?.matched)
    }

    fn fence(&mut self) -> Option<&mut dyn FenceStatements> {
        Some(self)
    }
}

/// Finds the rows that a batch updated, which MySQL does not report. They are the rows that
/// `SELECT ... FOR UPDATE` returned just before, since its locks kept them from changing.
fn locked_then_updated(outcome: &Outcome) -> Result<Winners, Failure> {
    if outcome.matched < outcome.rows.len() as u64 {
        return Err(Failure::ChangedRowsUnknown);
    }
    Winners::of_rows(&outcome.rows)
}
