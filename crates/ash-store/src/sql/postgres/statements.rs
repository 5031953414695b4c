//! PostgreSQL's statements.
//!
//! A batch is bound as one array for each column, so one prepared statement serves every size. A
//! batch of one has a simpler statement where that is faster than the join.
//! [`planner`](super::planner) explains `LIMIT cardinality($1)`.

use async_trait::async_trait;
use sqlx::Postgres;

use super::fence::{may_link, may_spend};
use super::planner::BY_INDEX;
use crate::sql::connections::Session;
use crate::sql::database::{
    Database, FenceStatements, Fencing, Increment, Link, ROWS_AT_ONCE, Spend, Winners,
};
use crate::sql::failure::Failure;
use crate::sql::rows::{AnswerRow, Mark, NewRow};
use crate::sql::statement::{Row, Statement, Tables, bigint, millis};

#[async_trait]
impl Database for Session<Postgres> {
    async fn insert(&mut self, rows: &[&NewRow], row_epoch: Option<&str>) -> Result<(), Failure> {
        let Tables { contexts, .. } = self.tables();
        let text = match rows {
            [_] => format!(
                "INSERT INTO {contexts} (context_id, binding, mode, issued_at, expires_at, nonce, \
                                         details, next_context_id) \
                 VALUES ($1, $2, $3, $4, $5, $6, $7, $8)"
            ),
            _ => format!(
                "INSERT INTO {contexts} (context_id, binding, mode, issued_at, expires_at, nonce, \
                                         details, next_context_id) \
                 SELECT *, $8 FROM unnest($1, $2, $3, $4, $5, $6, $7)"
            ),
        };
        self.run(Statement::new(text).bind_new_rows(rows).bind(row_epoch)).await.map(drop)
    }

    async fn read(&mut self, keys: &[&str]) -> Result<Vec<Row>, Failure> {
        let Tables { contexts, .. } = self.tables();
        let statement = match keys {
            [key] => Statement::new(format!(
                "SELECT context_id, binding, mode, issued_at, expires_at, nonce, details, \
                        consumed_at, proof_hash, next_context_id \
                 FROM {contexts} WHERE context_id = $1"
            ))
            .bind(key),
            _ => Statement::new(format!(
                "SELECT context_id, binding, mode, issued_at, expires_at, nonce, details, \
                        consumed_at, proof_hash, next_context_id \
                 FROM (SELECT * FROM unnest($1) LIMIT cardinality($1)) AS input (id) \
                 JOIN {contexts} ON context_id = input.id"
            ))
            .bind(keys),
        };
        Ok(self.run(statement).await?.rows)
    }

    async fn spend(&mut self, spends: &[&Spend], fencing: Fencing) -> Result<Winners, Failure> {
        let Tables { contexts, counters, .. } = self.tables();
        let fence = may_spend(counters, fencing);
        if let [Spend { id, proof_hash, now }] = spends {
            let statement = Statement::new(format!(
                "UPDATE {contexts} SET consumed_at = $3, proof_hash = $2 \
                 WHERE context_id = $1 AND consumed_at IS NULL AND expires_at > $3 AND {fence}"
            ));
            let statement = statement.bind(id.as_str()).bind(proof_hash).bind(millis(*now));
            return Ok(Winners::if_matched(id.as_str(), self.run(statement).await?.matched));
        }
        let statement = Statement::new(format!(
            "UPDATE {contexts} SET consumed_at = input.moment, proof_hash = input.proof \
             FROM (SELECT * FROM unnest($1, $2, $3) LIMIT cardinality($1)) \
                  AS input (id, proof, moment) \
             WHERE context_id = input.id AND consumed_at IS NULL AND expires_at > input.moment \
                   AND {fence} \
             RETURNING context_id"
        ))
        .bind_array(spends, |spend| spend.id.as_str())
        .bind_array(spends, |spend| spend.proof_hash.as_str())
        .bind_array(spends, |spend| millis(spend.now));
        Winners::of_rows(&self.run(statement).await?.rows)
    }

    async fn link(&mut self, links: &[&Link], fencing: Fencing) -> Result<Winners, Failure> {
        let Tables { contexts, counters, .. } = self.tables();
        let is_open = may_link(counters, fencing);
        if let [Link { id, next }] = links {
            let statement = Statement::new(format!(
                "UPDATE {contexts} SET next_context_id = $2 \
                 WHERE context_id = $1 AND consumed_at IS NOT NULL \
                       AND (next_context_id = $2 OR {is_open})"
            ));
            let statement = statement.bind(id.as_str()).bind(next.as_str());
            return Ok(Winners::if_matched(id.as_str(), self.run(statement).await?.matched));
        }
        let statement = Statement::new(format!(
            "UPDATE {contexts} SET next_context_id = input.next_id \
             FROM (SELECT * FROM unnest($1, $2) LIMIT cardinality($1)) AS input (id, next_id) \
             WHERE context_id = input.id AND consumed_at IS NOT NULL \
                   AND (next_context_id = input.next_id OR {is_open}) \
             RETURNING context_id"
        ))
        .bind_array(links, |link| link.id.as_str())
        .bind_array(links, |link| link.next.as_str());
        Winners::of_rows(&self.run(statement).await?.rows)
    }

    /// The statement locks the book's row. Otherwise it could see the book, wait for a transaction
    /// that deletes both the book and the mark, and then insert the mark again, allowing a replay.
    /// The lock is shared, so spends of one book's pages do not block each other.
    async fn spend_pages(&mut self, marks: &[&Mark], fencing: Fencing) -> Result<Winners, Failure> {
        let Tables { contexts, counters, .. } = self.tables();
        let fence = may_spend(counters, fencing);
        let statement = Statement::new(format!(
            "INSERT INTO {contexts} (context_id, binding, issued_at, expires_at, consumed_at) \
             SELECT input.id, '', input.moment, input.expiry, input.moment \
             FROM (SELECT * FROM unnest($1, $2, $3, $4) LIMIT cardinality($1)) \
                      AS input (id, book_id, moment, expiry), \
                  LATERAL (SELECT FROM {contexts} WHERE context_id = input.book_id AND {fence} \
                           FOR KEY SHARE) AS book \
             ON CONFLICT DO NOTHING \
             RETURNING context_id"
        ))
        .bind_array(marks, |mark| mark.key.as_str())
        .bind_array(marks, |mark| mark.book_key.as_str())
        .bind_array(marks, |mark| millis(mark.spent_at))
        .bind_array(marks, |mark| millis(mark.expires_at));
        Winners::of_rows(&self.run(statement).await?.rows)
    }

    async fn count(&mut self, increments: &[Increment<'_>]) -> Result<Vec<Row>, Failure> {
        let Tables { counters, .. } = self.tables();
        let statement = match increments {
            [Increment { key, hits, now, window_end }] => Statement::new(format!(
                "INSERT INTO {counters} AS counter (counter_key, hits, resets_at) \
                 VALUES ($1, $2, $4) \
                 ON CONFLICT (counter_key) DO UPDATE SET \
                     hits = CASE WHEN counter.resets_at <= $3 THEN $2 ELSE counter.hits + $2 END, \
                     resets_at = CASE WHEN counter.resets_at <= $3 THEN $4 \
                                      ELSE least(counter.resets_at, $4) END \
                 RETURNING counter_key, hits, resets_at"
            ))
            .bind(key)
            .bind(bigint(*hits))
            .bind(millis(*now))
            .bind(millis(*window_end)),
            _ => Statement::new(format!(
                "WITH input (id, added, moment, window_end) \
                     AS (SELECT * FROM unnest($1, $2, $3, $4) LIMIT cardinality($1)) \
                 INSERT INTO {counters} AS counter (counter_key, hits, resets_at) \
                 SELECT id, added, window_end FROM input \
                 ON CONFLICT (counter_key) DO UPDATE SET (hits, resets_at) = ( \
                     SELECT CASE WHEN counter.resets_at <= moment THEN added \
                                 ELSE counter.hits + added END, \
                            CASE WHEN counter.resets_at <= moment THEN window_end \
                                 ELSE least(counter.resets_at, window_end) END \
                     FROM input WHERE id = excluded.counter_key) \
                 RETURNING counter_key, hits, resets_at"
            ))
            .bind_array(increments, |increment| increment.key)
            .bind_array(increments, |increment| bigint(increment.hits))
            .bind_array(increments, |increment| millis(increment.now))
            .bind_array(increments, |increment| millis(increment.window_end)),
        };
        Ok(self.run(statement).await?.rows)
    }

    async fn keep_answers(&mut self, answers: &[&AnswerRow]) -> Result<(), Failure> {
        let Tables { contexts, .. } = self.tables();
        let statement = Statement::new(format!(
            "INSERT INTO {contexts} \
                 (context_id, binding, issued_at, expires_at, consumed_at, details) \
             SELECT id, '', moment, expiry, moment, sealed \
             FROM unnest($1, $2, $3, $4) AS input (id, moment, expiry, sealed) \
             ON CONFLICT DO NOTHING"
        ))
        .bind_array(answers, |answer| answer.key.as_str())
        .bind_array(answers, |answer| millis(answer.kept_at))
        .bind_array(answers, |answer| millis(answer.keep_until))
        .bind_array(answers, |answer| &*answer.sealed);
        self.run(statement).await.map(drop)
    }

    async fn remove_rows(&mut self, until: i64) -> Result<u64, Failure> {
        let Tables { contexts, .. } = self.tables();
        let statement = Statement::transaction(&[
            "BEGIN ISOLATION LEVEL READ COMMITTED",
            BY_INDEX,
            &format!(
                "DELETE FROM {contexts} WHERE context_id = ANY (ARRAY(\
                     SELECT context_id FROM {contexts} WHERE expires_at <= {until} \
                     ORDER BY expires_at LIMIT {ROWS_AT_ONCE}))"
            ),
            "COMMIT",
        ]);
        Ok(self.run(statement).await?.matched)
    }

    /// The outer `DELETE` checks `resets_at` again, to spare a counter that a hit has just reset.
    async fn remove_counters(&mut self, until: i64) -> Result<u64, Failure> {
        let Tables { counters, .. } = self.tables();
        let statement = Statement::transaction(&[
            "BEGIN ISOLATION LEVEL READ COMMITTED",
            BY_INDEX,
            &format!(
                "DELETE FROM {counters} WHERE resets_at <= {until} AND counter_key = ANY (ARRAY(\
                     SELECT counter_key FROM {counters} WHERE resets_at <= {until} \
                     ORDER BY resets_at LIMIT {ROWS_AT_ONCE}))"
            ),
            "COMMIT",
        ]);
        Ok(self.run(statement).await?.matched)
    }

    fn fence(&mut self) -> Option<&mut dyn FenceStatements> {
        Some(self)
    }
}
