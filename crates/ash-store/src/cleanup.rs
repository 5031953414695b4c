//! The background task that keeps a SQL store small.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;

use crate::{Store, UnixMillis};

/// Calls [`Store::clean_up`] until it is done, once every `period`, for as long as the store lives.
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
