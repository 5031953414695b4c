//! The memory store's bound. The contract suite is in `conformance/`.

use std::time::Duration;

use ash_core::ContextId;
use ash_store::{MemoryStore, Record, Store, StoreError, UnixMillis};

type Outcome = Result<(), Box<dyn std::error::Error>>;

const MINUTE: Duration = Duration::from_secs(60);

fn record(at_second: u64) -> Result<Record, ash_core::Error> {
    let now = UnixMillis(at_second * 1000);
    Ok(Record::new(ContextId::generate()?, "GET /".parse()?, now, now + MINUTE))
}

#[tokio::test]
async fn when_full_it_refuses_and_evicts_nothing() -> Outcome {
    let (store, first) = (MemoryStore::with_capacity(2), record(0)?);
    store.insert(first.clone()).await?;
    assert!(matches!(store.insert(first.clone()).await, Err(StoreError::AlreadyExists)));
    store.insert(record(0)?).await?;

    assert!(matches!(store.insert(record(110)?).await, Err(StoreError::Full)));
    assert!(matches!(store.count("a", MINUTE, UnixMillis(110_000)).await, Err(StoreError::Full)));
    assert_eq!(store.get(&first.id).await?, Some(first));
    store.insert(record(120)?).await?;
    store.count("a", MINUTE, UnixMillis(120_000)).await?;
    Ok(())
}

#[tokio::test]
async fn a_large_record_counts_as_several() -> Outcome {
    let (store, mut large) = (MemoryStore::with_capacity(10), record(0)?);
    large.details = Some("x".repeat(5000).into());
    assert!(matches!(store.insert(large).await, Err(StoreError::Full)));
    Ok(())
}

#[tokio::test]
async fn it_sweeps_itself_before_it_is_full() -> Outcome {
    let store = MemoryStore::new();
    for second in [0, 120] {
        for _ in 0..3000 {
            store.insert(record(second)?).await?;
        }
    }
    assert_eq!(store.clean_up(UnixMillis(120_000)).await?, 0);
    assert_eq!(store.clean_up(UnixMillis(240_000)).await?, 3000);
    Ok(())
}
