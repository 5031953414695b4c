//! The background task that deletes a SQL store's expired rows.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;

use crate::{Store, UnixMillis};

/// Starts a task that deletes expired entries once every `period`, by calling [`Store::clean_up`]
/// until nothing is left. The task ends after the store is dropped.
///
/// Only SQL stores need this, and [`connect`](crate::connect) starts it for them. Like
/// `tokio::spawn`, it must be called within a Tokio runtime.
pub fn spawn_cleanup<S: Store + ?Sized>(store: &Arc<S>, period: Duration) -> JoinHandle<()> {
    let store = Arc::downgrade(store);
    tokio::spawn(async move {
        loop {
            tokio::time::sleep(period).await;
            let Some(store) = store.upgrade() else { return };
            let now = UnixMillis::now();
            loop {
                match store.clean_up(now).await {
                    Ok(0) => break,
                    Ok(_) => {}
                    Err(error) => break tracing::warn!(%error, "could not clean up ASH contexts"),
                }
            }
        }
    })
}
