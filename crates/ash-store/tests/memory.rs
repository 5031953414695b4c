//! The memory store's bound, sweep and packing. The contract suite is in `conformance/`.

use std::time::Duration;

use ash_core::book::{BookId, BookKey, PAGES};
use ash_core::limits::{MAX_BINDING_BYTES, MAX_CONTEXT_ID_CHARS, MAX_NONCE_CHARS};
use ash_core::{Binding, ChainHash, ContextId, Mode};
use ash_store::{Book, KeptAnswer, MemoryStore, Record, Store, StoreError, UnixMillis};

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

#[tokio::test]
async fn a_sweep_leaves_the_other_records_as_they_were() -> Outcome {
    // With one in twenty left the store also shrinks.
    for one_in in [2, 20] {
        let store = MemoryStore::new();
        let records: Result<Vec<_>, _> =
            (0..5000).map(|index| record(if index % one_in == 0 { 60 } else { 0 })).collect();
        let records = records?;
        for record in &records {
            store.insert(record.clone()).await?;
        }
        store.clean_up(UnixMillis(120_000)).await?;
        for record in records {
            let is_kept = record.issued_at == UnixMillis(60_000);
            assert_eq!(store.get(&record.id).await?, is_kept.then_some(record));
        }
    }
    Ok(())
}

#[tokio::test]
async fn every_field_comes_back_at_its_shortest_and_longest() -> Outcome {
    let mut shortest = record(0)?;
    (shortest.id, shortest.binding) = ("a".parse()?, Binding::verbatim("é")?);
    shortest.details = Some("".into());

    let mut longest = record(1)?;
    longest.id = "i".repeat(MAX_CONTEXT_ID_CHARS).parse()?;
    longest.nonce = Some("f".repeat(MAX_NONCE_CHARS).parse()?);
    longest.binding = Binding::verbatim(&"é".repeat(MAX_BINDING_BYTES / 2))?;
    longest.details = Some("ü".repeat(100_000).into());
    longest.mode = Some(Mode::Strict);
    longest.spent_at = Some(UnixMillis(2000));
    longest.proof_hash = Some(ChainHash::of("proof")?);
    longest.next = Some(shortest.id.clone());

    let store = MemoryStore::new();
    for record in [shortest, longest] {
        store.insert(record.clone()).await?;
        assert_eq!(store.get(&record.id).await?, Some(record));
    }
    Ok(())
}

fn book(now: UnixMillis) -> Result<Book, ash_core::Error> {
    Ok(Book::new(BookId::generate()?, BookKey::generate()?, Mode::Balanced, now, now + MINUTE))
}

#[tokio::test]
async fn books_take_room_until_they_are_swept_and_pages_take_none() -> Outcome {
    let (store, first) = (MemoryStore::with_capacity(2), book(UnixMillis(0))?);
    store.insert_book(first.clone()).await?;
    assert!(matches!(store.insert_book(first.clone()).await, Err(StoreError::AlreadyExists)));
    store.insert(record(0)?).await?;
    for number in 0..PAGES {
        store.spend_page(&first, number, UnixMillis(0)).await?;
    }
    assert!(matches!(store.insert_book(book(UnixMillis(110_000))?).await, Err(StoreError::Full)));
    assert!(matches!(store.insert(record(110)?).await, Err(StoreError::Full)));

    let mut large = book(UnixMillis(120_000))?;
    large.details = Some("x".repeat(5000).into());
    assert!(matches!(store.insert_book(large).await, Err(StoreError::Full)));
    for _ in 0..2 {
        store.insert_book(book(UnixMillis(120_000))?).await?;
    }
    assert_eq!(store.get_book(&first.id).await?, None);
    Ok(())
}

#[tokio::test]
#[allow(deprecated)]
async fn it_is_complete_since_it_was_made_or_since_it_could_forget_a_book() -> Outcome {
    let (before, store, after) = (UnixMillis::now(), MemoryStore::new(), UnixMillis::now());
    let made_at = store.complete_since();
    assert!((Some(before)..=Some(after)).contains(&made_at));

    let book = book(after)?;
    store.insert_book(book.clone()).await?;
    assert_eq!(store.clean_up(book.expires_at).await?, 0);
    assert_eq!(store.complete_since(), made_at);
    assert_eq!(store.clean_up(book.keep_until()).await?, 1);
    assert_eq!(store.complete_since(), Some(book.keep_until()));
    Ok(())
}

#[tokio::test]
async fn a_clock_that_steps_back_costs_at_most_one_window() -> Outcome {
    let (store, before) = (MemoryStore::new(), UnixMillis(7_200_000));
    store.count("a", MINUTE, before).await?;
    let after = before - 60 * MINUTE;
    let count = store.count("a", MINUTE, after).await?;
    assert_eq!((count.hits, count.resets_at), (2, after + MINUTE));
    assert_eq!(store.count("a", MINUTE, after + MINUTE).await?.hits, 1);
    Ok(())
}

fn answer(at_second: u64) -> Result<KeptAnswer, ash_core::Error> {
    let now = UnixMillis(at_second * 1000);
    Ok(KeptAnswer::new(ContextId::generate()?, "x".repeat(5000).parse()?, now, now + MINUTE))
}

#[tokio::test]
async fn answers_displace_no_context() -> Outcome {
    let store = MemoryStore::with_capacity(1);
    store.keep_answer(answer(0)?).await?;
    store.insert(record(0)?).await?;
    Ok(store.keep_answer(answer(0)?).await?)
}

#[tokio::test]
async fn new_answers_free_the_expired_ones_without_a_sweep() -> Outcome {
    let store = MemoryStore::new();
    for at_second in [0, 60] {
        // So many that each shard gets some.
        for _ in 0..3000 {
            store.keep_answer(answer(at_second)?).await?;
        }
    }
    assert_eq!(store.clean_up(UnixMillis(60_000)).await?, 0);
    assert_eq!(store.clean_up(UnixMillis(120_000)).await?, 3000);
    Ok(())
}

#[tokio::test]
async fn its_age_counts_from_when_it_was_made() -> Outcome {
    let before = std::time::Instant::now();
    let age = MemoryStore::new().age().await.ok_or("no age")?;
    assert!(age.least <= age.most && age.least <= before.elapsed(), "{age:?}");
    Ok(())
}
