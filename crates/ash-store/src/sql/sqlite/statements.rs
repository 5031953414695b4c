//! SQLite's statements.
//!
//! `{values}` has one row of placeholders for each operation. A batch of one has a simpler
//! statement where that is faster than the join.

use async_trait::async_trait;
use sqlx::Sqlite;

use crate::sql::connections::Session;
use crate::sql::database::{
    Database, FenceStatements, Fencing, Increment, Link, ROWS_AT_ONCE, Spend, Winners,
};
use crate::sql::failure::Failure;
use crate::sql::mark_token::MarkToken;
use crate::sql::rows::{AnswerRow, Mark, NewRow};
use crate::sql::statement::{Row, Statement, Tables, bigint, millis, placeholders};

/// The clean-up deletes fewer rows at a time on SQLite. It blocks every other operation, and in a
/// large file each row costs two random writes.
const ROWS_REMOVED_AT_ONCE: u64 = ROWS_AT_ONCE / 10;

#[async_trait]
impl Database for Session<Sqlite> {
    async fn insert(&mut self, rows: &[&NewRow], _epoch: Option<&str>) -> Result<(), Failure> {
        let Tables { contexts, .. } = self.tables();
        let values = placeholders("(?, ?, ?, ?, ?, ?, ?)", rows.len());
        let statement = Statement::new(format!(
            "INSERT INTO {contexts} \
                 (context_id, binding, mode, issued_at, expires_at, nonce, details) \
             VALUES {values}"
        ))
        .bind_rows(rows, |statement, row| {
            let statement = statement.bind(&row.key).bind(row.binding()).bind(row.mode());
            let statement = statement.bind(millis(row.issued_at)).bind(millis(row.expires_at));
            statement.bind(row.secret()).bind(row.details())
        });
        self.run(statement).await.map(drop)
    }

    async fn read(&mut self, keys: &[&str]) -> Result<Vec<Row>, Failure> {
        let Tables { contexts, .. } = self.tables();
        let values = placeholders("?", keys.len());
        let statement = Statement::new(format!(
            "SELECT context_id, binding, mode, issued_at, expires_at, nonce, details, \
                    consumed_at, proof_hash, next_context_id \
             FROM {contexts} WHERE context_id IN ({values})"
        ))
        .bind_rows(keys, |statement, key| statement.bind(key));
        Ok(self.run(statement).await?.rows)
    }

    async fn spend(&mut self, spends: &[&Spend], _: Fencing) -> Result<Winners, Failure> {
        let Tables { contexts, .. } = self.tables();
        let values = placeholders("(?, ?, ?)", spends.len());
        let statement = Statement::new(match spends {
            [_] => format!(
                "UPDATE {contexts} SET consumed_at = ?3, proof_hash = ?2 \
                 WHERE context_id = ?1 AND consumed_at IS NULL AND expires_at > ?3"
            ),
            _ => format!(
                "WITH input (id, proof, moment) AS (VALUES {values}) \
                 UPDATE {contexts} SET consumed_at = input.moment, proof_hash = input.proof \
                 FROM input \
                 WHERE context_id = input.id AND consumed_at IS NULL AND expires_at > input.moment \
                 RETURNING context_id"
            ),
        })
        .bind_rows(spends, |statement, Spend { id, proof_hash, now }| {
            statement.bind(id.as_str()).bind(proof_hash).bind(millis(*now))
        });
        let outcome = self.run(statement).await?;
        match spends {
            [spend] => Ok(Winners::if_matched(spend.id.as_str(), outcome.matched)),
            _ => Winners::of_rows(&outcome.rows),
        }
    }

    async fn link(&mut self, links: &[&Link], _: Fencing) -> Result<Winners, Failure> {
        let Tables { contexts, .. } = self.tables();
        let values = placeholders("(?, ?)", links.len());
        let statement = Statement::new(match links {
            [_] => format!(
                "UPDATE {contexts} SET next_context_id = ?2 \
                 WHERE context_id = ?1 AND consumed_at IS NOT NULL \
                       AND (next_context_id IS NULL OR next_context_id = ?2)"
            ),
            _ => format!(
                "WITH input (id, next_id) AS (VALUES {values}) \
                 UPDATE {contexts} SET next_context_id = input.next_id \
                 FROM input \
                 WHERE context_id = input.id AND consumed_at IS NOT NULL \
                       AND (next_context_id IS NULL OR next_context_id = input.next_id) \
                 RETURNING context_id"
            ),
        })
        .bind_rows(links, |statement, link| {
            statement.bind(link.id.as_str()).bind(link.next.as_str())
        });
        let outcome = self.run(statement).await?;
        match links {
            [link] => Ok(Winners::if_matched(link.id.as_str(), outcome.matched)),
            _ => Winners::of_rows(&outcome.rows),
        }
    }

    /// This counts the inserted rows instead of using `RETURNING`, because the driver is slow to
    /// return rows. `WHERE TRUE` keeps SQLite from parsing `ON CONFLICT` as part of the join.
    async fn spend_pages(&mut self, marks: &[&Mark], _: Fencing) -> Result<Winners, Failure> {
        let Tables { contexts, .. } = self.tables();
        let (values, token) = (placeholders("(?, ?, ?, ?)", marks.len()), MarkToken::generate()?);
        let statement = Statement::new(format!(
            "WITH input (id, book_id, moment, expiry) AS (VALUES {values}) \
             INSERT INTO {contexts} \
                 (context_id, binding, issued_at, expires_at, consumed_at, proof_hash) \
             SELECT input.id, '', input.moment, input.expiry, input.moment, ? \
             FROM input JOIN {contexts} AS book ON book.context_id = input.book_id WHERE TRUE \
             ON CONFLICT DO NOTHING"
        ))
        .bind_rows(marks, |statement, Mark { key, book_key, spent_at, expires_at }| {
            statement.bind(key).bind(book_key).bind(millis(*spent_at)).bind(millis(*expires_at))
        })
        .bind(token.as_str());
        let inserted = self.run(statement).await?.matched;
        token.winners(self, marks, inserted).await
    }

    async fn count(&mut self, increments: &[Increment<'_>]) -> Result<Vec<Row>, Failure> {
        let Tables { counters, .. } = self.tables();
        let values = placeholders("(?, ?, ?, ?)", increments.len());
        let statement = Statement::new(match increments {
            [_] => format!(
                "INSERT INTO {counters} (counter_key, hits, resets_at) VALUES (?1, ?2, ?4) \
                 ON CONFLICT (counter_key) DO UPDATE SET \
                     hits = iif(resets_at <= ?3, 0, hits) + ?2, \
                     resets_at = iif(resets_at <= ?3, ?4, min(resets_at, ?4)) \
                 RETURNING counter_key, hits, resets_at"
            ),
            _ => format!(
                "WITH input (id, added, moment, window_end) AS (VALUES {values}) \
                 INSERT INTO {counters} (counter_key, hits, resets_at) \
                 SELECT id, added, window_end FROM input WHERE TRUE \
                 ON CONFLICT (counter_key) DO UPDATE SET (hits, resets_at) = (\
                     SELECT iif(resets_at <= moment, 0, hits) + added, \
                            iif(resets_at <= moment, window_end, min(resets_at, window_end)) \
                     FROM input WHERE id = excluded.counter_key) \
                 RETURNING counter_key, hits, resets_at"
            ),
        })
        .bind_rows(increments, |statement, Increment { key, hits, now, window_end }| {
            statement.bind(key).bind(bigint(*hits)).bind(millis(*now)).bind(millis(*window_end))
        });
        Ok(self.run(statement).await?.rows)
    }

    async fn keep_answers(&mut self, answers: &[&AnswerRow]) -> Result<(), Failure> {
        let Tables { contexts, .. } = self.tables();
        let values = placeholders("(?, '', ?, ?, ?, ?)", answers.len());
        let statement = Statement::new(format!(
            "INSERT INTO {contexts} \
                 (context_id, binding, issued_at, consumed_at, expires_at, details) \
             VALUES {values} \
             ON CONFLICT DO NOTHING"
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
            "DELETE FROM {contexts} WHERE context_id IN (\
                 SELECT context_id FROM {contexts} WHERE expires_at <= ? \
                 ORDER BY expires_at LIMIT {ROWS_REMOVED_AT_ONCE})"
        ));
        Ok(self.run(statement.bind(until)).await?.matched)
    }

    async fn remove_counters(&mut self, until: i64) -> Result<u64, Failure> {
        let Tables { counters, .. } = self.tables();
        let statement = Statement::new(format!(
            "DELETE FROM {counters} WHERE counter_key IN (\
                 SELECT counter_key FROM {counters} WHERE resets_at <= ? \
                 ORDER BY resets_at LIMIT {ROWS_AT_ONCE})"
        ));
        Ok(self.run(statement.bind(until)).await?.matched)
    }

    fn fence(&mut self) -> Option<&mut dyn FenceStatements> {
        None
    }
}
