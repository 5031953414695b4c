//! What every [`Store`] must do.
//!
//! ```
//! # #[tokio::main] async fn main() {
//! let store = ash_store::MemoryStore::new();
//! let store = std::sync::Arc::new(store);
//! ash_conformance::store_contract::run(store.clone()).await;
//! // Only for a store that keeps books.
//! ash_conformance::store_contract::run_books(store.clone()).await;
//! // Only for a store that keeps answers.
//! ash_conformance::store_contract::run_answers(store).await;
//! # }
//! ```

use std::sync::Arc;
use std::time::Duration;

use ash_core::limits::{MAX_BINDING_BYTES, MAX_CONTEXT_ID_CHARS, MAX_NONCE_CHARS};
use ash_core::{Binding, ChainHash, ContextId, Mode, Nonce};
use ash_store::{RETENTION, Record, Store, StoreError, UnixMillis};
use tokio::task::JoinSet;

const LIFETIME: Duration = Duration::from_secs(300);
const TICK: Duration = Duration::from_millis(1);
const RACERS: usize = 50;
const AWKWARD_TEXTS: [&str; 2] = [
    r#"{"list":[],"id":12345678901234567890,"x":0.30000000000000004,"nul":"\u0000"}"#,
    "مرحبا 世界 Ελλάδα हिन्दी 😀 e\u{301} \u{2028} ' \" \\ / -- ? $1 ",
];

macro_rules! assert_fails {
    ($result:expr, $variant:ident) => {
        let result = $result;
        assert!(
            matches!(result, Err(StoreError::$variant)),
            "not {}: {result:?}",
            stringify!($variant)
        );
    };
}

// These come after the macro, which they use.
mod answers;
mod books;

pub use answers::run_answers;
pub use books::run_books;

/// Runs the contract for contexts and counters, and panics at the first breach.
///
/// Give it a store with nothing of value in it: it cleans up as if minutes had passed.
pub async fn run(store: Arc<dyn Store>) {
    keeps_every_field(&*store).await;
    keeps_the_largest_values(&*store).await;
    never_overwrites(&*store).await;
    compares_ids_byte_for_byte(&*store).await;
    spends_once(&*store).await;
    checks_expiry_itself(&*store).await;
    links_one_continuation(&*store).await;
    counts_within_a_window(&*store).await;
    races_have_one_winner(&store).await;
    cleans_up_only_what_is_past_retention(&*store).await;
}

fn new_id() -> ContextId {
    ContextId::generate().unwrap()
}

fn record(id: ContextId) -> Record {
    let now = UnixMillis::now();
    let mut record = Record::new(id, "POST /api/orders?a=1".parse().unwrap(), now, now + LIFETIME);
    record.nonce = Some(Nonce::generate().unwrap());
    record.mode = Some(Mode::Strict);
    record
}

fn proof() -> ChainHash {
    ChainHash::of("a proof").unwrap()
}

async fn inserted(store: &dyn Store, record: Record) -> Record {
    store.insert(record.clone()).await.expect("insert");
    record
}

/// A record is the same when new, and but for its state after it is spent and linked.
async fn assert_kept(store: &dyn Store, record: Record) {
    let mut record = inserted(store, record).await;
    assert_eq!(store.get(&record.id).await.unwrap().as_ref(), Some(&record));

    let (now, next) = (record.issued_at + TICK, record.id.clone());
    store.spend(&record.id, proof(), now).await.expect("spend");
    store.link(&record.id, &next).await.expect("link");
    (record.spent_at, record.proof_hash, record.next) = (Some(now), Some(proof()), Some(next));
    assert_eq!(store.get(&record.id).await.unwrap(), Some(record));
}

async fn keeps_every_field(store: &dyn Store) {
    for text in AWKWARD_TEXTS {
        let mut record = record(new_id());
        record.details = Some(text.into());
        assert_kept(store, record).await;
    }
    let mut bare = record(new_id());
    (bare.nonce, bare.mode) = (None, None);
    assert_kept(store, bare).await;
}

async fn keeps_the_largest_values(store: &dyn Store) {
    let mut record =
        record(format!("{:x<MAX_CONTEXT_ID_CHARS$}", new_id().as_str()).parse().unwrap());
    record.nonce = Some("f".repeat(MAX_NONCE_CHARS).parse().unwrap());
    record.binding =
        Binding::new("GET", &format!("/{}", "p".repeat(MAX_BINDING_BYTES - 6)), "").unwrap();
    record.details = Some("é".repeat(100_000).into());
    assert_eq!(record.binding.as_str().len(), MAX_BINDING_BYTES);
    assert_kept(store, record).await;
}

async fn never_overwrites(store: &dyn Store) {
    let first = inserted(store, record(new_id())).await;
    assert_fails!(store.insert(record(first.id.clone())).await, AlreadyExists);
    assert_eq!(store.get(&first.id).await.unwrap().as_ref(), Some(&first));

    store.spend(&first.id, proof(), first.issued_at).await.unwrap();
    assert_fails!(store.insert(first.clone()).await, AlreadyExists);
    assert_fails!(store.spend(&first.id, proof(), first.issued_at).await, AlreadySpent);
}

async fn compares_ids_byte_for_byte(store: &dyn Store) {
    let lower = inserted(store, record(new_id())).await;
    let id = lower.id.as_str();
    for other in
        [id.to_uppercase(), id.replace('_', "-"), format!("{id}."), id[..id.len() - 1].into()]
    {
        let other: ContextId = other.parse().unwrap();
        assert_eq!(store.get(&other).await.unwrap(), None);
        assert_fails!(store.spend(&other, proof(), lower.issued_at).await, NotFound);
        inserted(store, record(other)).await;
    }
    assert_eq!(store.get(&lower.id).await.unwrap(), Some(lower));
}

async fn spends_once(store: &dyn Store) {
    let Record { id, issued_at: now, .. } = inserted(store, record(new_id())).await;
    store.spend(&id, proof(), now).await.unwrap();
    assert_fails!(store.spend(&id, proof(), now).await, AlreadySpent);
    assert_fails!(store.spend(&id, ChainHash::of("another").unwrap(), now).await, AlreadySpent);
    assert_eq!(store.get(&id).await.unwrap().unwrap().proof_hash, Some(proof()));
}

async fn checks_expiry_itself(store: &dyn Store) {
    let Record { id, expires_at, .. } = inserted(store, record(new_id())).await;
    assert_fails!(store.spend(&id, proof(), expires_at).await, Expired);
    store.spend(&id, proof(), expires_at - TICK).await.expect("a refused spend changes nothing");
    assert_fails!(store.spend(&id, proof(), expires_at).await, Expired);

    let mut brief = record(new_id());
    brief.expires_at = brief.issued_at + TICK;
    let brief = inserted(store, brief).await;
    tokio::time::sleep(20 * TICK).await;
    assert_fails!(store.spend(&brief.id, proof(), brief.expires_at + 20 * TICK).await, Expired);
}

async fn links_one_continuation(store: &dyn Store) {
    let (Record { id, issued_at, .. }, next) = (inserted(store, record(new_id())).await, new_id());
    assert_fails!(store.link(&new_id(), &next).await, NotLinkable);
    assert_fails!(store.link(&id, &next).await, NotLinkable);

    store.spend(&id, proof(), issued_at).await.unwrap();
    store.link(&id, &next).await.unwrap();
    store.link(&id, &next).await.expect("the same link again");
    assert_fails!(store.link(&id, &new_id()).await, NotLinkable);
    assert_fails!(
        store.link(&id, &next.as_str().to_uppercase().parse().unwrap()).await,
        NotLinkable
    );
}

async fn counts_within_a_window(store: &dyn Store) {
    let (key, start) = (format!("2001:db8::/64 {}", new_id()), UnixMillis::now());
    let hit = async |key: &str, now| {
        let count = store.count(key, LIFETIME, now).await.unwrap();
        (count.hits, count.resets_at)
    };
    let end = start + LIFETIME;
    assert_eq!(hit(&key, start).await, (1, end));
    assert_eq!(hit(&key, end - TICK).await, (2, end));
    for other in [key.to_uppercase(), format!("{key} "), format!("{key:x<255}")] {
        assert_eq!(hit(&other, start).await, (1, end), "{other:?} is another key");
    }
    assert_eq!(hit(&key, end).await, (1, end + LIFETIME));
    assert_eq!(hit(&key, end).await, (2, end + LIFETIME));

    let namesake = inserted(store, record(new_id())).await;
    assert_eq!(hit(namesake.id.as_str(), start).await, (1, end));
    assert_eq!(store.get(&namesake.id).await.unwrap(), Some(namesake));
}

/// A racer whose operation is shed tries again, which also checks that shedding changed nothing.
async fn race<T, F>(
    store: &Arc<dyn Store>,
    racer: impl Fn(Arc<dyn Store>) -> F,
) -> Vec<Result<T, StoreError>>
where
    T: Send + 'static,
    F: Future<Output = Result<T, StoreError>> + Send + 'static,
{
    let mut results = Vec::new();
    for _ in 0..RACERS {
        let racers = (results.len()..RACERS).map(|_| racer(Arc::clone(store)));
        results.extend(racers.collect::<JoinSet<_>>().join_all().await);
        results.retain(|result| !matches!(result, Err(StoreError::Overloaded)));
    }
    results
}

fn assert_one_winner(results: &[Result<(), StoreError>], loss: &StoreError) {
    let lost = |error: &StoreError| std::mem::discriminant(error) == std::mem::discriminant(loss);
    let losers = results.iter().filter(|result| result.as_ref().is_err_and(lost)).count();
    let winners = results.iter().filter(|result| result.is_ok()).count();
    assert_eq!((winners, losers), (1, RACERS - 1), "{results:?}");
}

async fn races_have_one_winner(store: &Arc<dyn Store>) {
    for _ in 0..5 {
        let (id, now) = (new_id(), UnixMillis::now());
        let inserts = race(store, |store| {
            let record = record(id.clone());
            async move { store.insert(record).await }
        });
        assert_one_winner(&inserts.await, &StoreError::AlreadyExists);

        let spends = race(store, |store| {
            let id = id.clone();
            async move { store.spend(&id, proof(), now).await }
        });
        assert_one_winner(&spends.await, &StoreError::AlreadySpent);

        let links = race(store, |store| {
            let id = id.clone();
            async move { store.link(&id, &new_id()).await }
        });
        assert_one_winner(&links.await, &StoreError::NotLinkable);

        let counts = race(store, |store| {
            let key = id.to_string();
            async move { store.count(&key, LIFETIME, now).await }
        });
        let mut hits: Vec<_> = counts.await.into_iter().map(|count| count.unwrap().hits).collect();
        hits.sort_unstable();
        assert_eq!(hits, Vec::from_iter(1..=RACERS as u64));
    }
}

async fn cleans_up_only_what_is_past_retention(store: &dyn Store) {
    let clean_up = async |now| {
        let mut total = 0;
        while let removed @ 1.. = store.clean_up(now).await.unwrap() {
            total += removed;
        }
        total
    };
    let old = inserted(store, record(new_id())).await;
    let mut live = record(new_id());
    live.expires_at = old.expires_at + 2 * RETENTION;
    let live = inserted(store, live).await;
    store.spend(&live.id, proof(), live.issued_at).await.unwrap();
    let counter = new_id().to_string();
    store.count(&counter, 3 * LIFETIME, old.issued_at).await.unwrap();

    clean_up(old.keep_until() - TICK).await;
    assert_eq!(store.get(&old.id).await.unwrap().as_ref(), Some(&old));

    // A store whose entries expire by its own clock removes nothing here.
    let removed = clean_up(old.keep_until()).await;
    assert_eq!(store.get(&old.id).await.unwrap().is_none(), removed > 0);
    assert_fails!(store.spend(&live.id, proof(), old.keep_until()).await, AlreadySpent);
    assert_eq!(store.count(&counter, 3 * LIFETIME, old.keep_until()).await.unwrap().hits, 2);
}
