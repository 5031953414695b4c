//! `POST /api/transfers`. The key, the transfer and the response commit together, or not at all.

use axum::extract::{State, rejection::JsonRejection};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde_json::{Value, json};
use sqlx::error::BoxDynError;
use sqlx::{AnyConnection, AnyPool, Connection, query, query_as, query_scalar};

use crate::Account;
use crate::order::Order;

type Reply = (StatusCode, Json<Value>);

pub(crate) async fn create(
    State(database): State<AnyPool>,
    Extension(Account(account)): Extension<Account>,
    order: Result<Json<Order>, JsonRejection>,
) -> Reply {
    let order = match order {
        Ok(Json(order)) => order,
        Err(rejection) => return invalid(&rejection.body_text()),
    };
    transfer_once(&database, account.as_str(), &order).await.unwrap_or_else(|error| {
        // A COMMIT that returns an error may still have taken effect.
        eprintln!("a transfer failed: {error}");
        let body = json!({ "outcome": "unknown", "reason": "retry with the same key" });
        (StatusCode::INTERNAL_SERVER_ERROR, Json(body))
    })
}

async fn transfer_once(
    database: &AnyPool,
    from: &str,
    order: &Order,
) -> Result<Reply, BoxDynError> {
    let (key, request) = (order.key.as_str(), serde_json::to_string(order)?);
    let mut tx = database.begin().await?;

    // 1. Claim the key. If another transaction holds it, this waits until that one has ended.
    let claim = "INSERT INTO idempotency_keys (account, key, request) VALUES ($1, $2, $3)
                 ON CONFLICT DO NOTHING";
    let claimed = query(claim).bind(from).bind(key).bind(&request).execute(&mut *tx).await?;

    // 2. If an earlier call has committed the key, repeat its response.
    if claimed.rows_affected() == 0 {
        let read = "SELECT request, status, response FROM idempotency_keys
                    WHERE account = $1 AND key = $2";
        let (first_request, status, response): (String, i64, String) =
            query_as(read).bind(from).bind(key).fetch_one(&mut *tx).await?;
        if first_request != request {
            return Ok(invalid("this key was used for another transfer"));
        }
        return Ok((u16::try_from(status)?.try_into()?, Json(response.parse()?)));
    }

    // 3. Do the work. A decline is saved too, so that a late retry cannot pay after all.
    let (status, response) = match move_money(&mut tx, from, order).await? {
        Ok(balance) => (StatusCode::CREATED, json!({ "outcome": "paid", "balance": balance })),
        Err(why) => (StatusCode::PAYMENT_REQUIRED, json!({ "outcome": "declined", "reason": why })),
    };

    // 4. Save the response with the key, and commit everything at once.
    let save = "UPDATE idempotency_keys SET status = $3, response = $4
                WHERE account = $1 AND key = $2";
    let (code, text) = (i64::from(status.as_u16()), response.to_string());
    query(save).bind(from).bind(key).bind(code).bind(text).execute(&mut *tx).await?;
    tx.commit().await?;
    Ok((status, Json(response)))
}

/// Gives the sender's new balance, or the reason why nothing was moved.
async fn move_money(
    tx: &mut AnyConnection,
    from: &str,
    order: &Order,
) -> sqlx::Result<Result<i64, &'static str>> {
    let (to, cents) = (order.to.as_str(), i64::from(order.cents.get()));
    let mut changes = [(from, -cents, "not enough money"), (to, cents, "no such recipient")];
    // Every transfer locks its accounts in the same order, so that two cannot deadlock.
    changes.sort();

    let mut savepoint = tx.begin().await?;
    for (account, change, reason) in changes {
        let add = "UPDATE accounts SET cents = cents + $2 WHERE name = $1 AND cents + $2 >= 0";
        let added = query(add).bind(account).bind(change).execute(&mut *savepoint).await?;
        if added.rows_affected() == 0 {
            savepoint.rollback().await?;
            return Ok(Err(reason));
        }
    }
    savepoint.commit().await?;

    let record = query("INSERT INTO transfers VALUES ($1, $2, $3, $4)");
    record.bind(from).bind(order.key.as_str()).bind(to).bind(cents).execute(&mut *tx).await?;
    let balance = query_scalar("SELECT cents FROM accounts WHERE name = $1");
    Ok(Ok(balance.bind(from).fetch_one(tx).await?))
}

fn invalid(reason: &str) -> Reply {
    (StatusCode::UNPROCESSABLE_ENTITY, Json(json!({ "outcome": "invalid", "reason": reason })))
}
