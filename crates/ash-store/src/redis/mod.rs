//! The Redis store.
//!
//! | To check | Read |
//! |---|---|
//! | That a context or a page is spent at most once | The Lua in `script/` |
//! | What is stored | `format`, `book` and `answer` |
//! | Batches, timeouts and retries | `task/` |
//! | What is shed under overload | `task/waiting` and the crate's `shedding` |
//! | How the primary is found | `url`, `source`, `sentinel` and `survey` |

mod age;
mod answer;
mod book;
mod connection;
mod format;
mod script;
mod sentinel;
mod session;
mod source;
mod survey;
mod task;
mod url;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use ash_core::answer::SealedAnswer;
use ash_core::book::BookId;
use ash_core::{ChainHash, ContextId, Nonce};
use async_trait::async_trait;
use deadpool_redis::redis::FromRedisValue;
use zeroize::Zeroizing;

use crate::{
    Book, ConnectError, Count, DEFAULT_TIMEOUT, KeptAnswer, Record, Store, StoreAge, StoreError,
    UnixMillis,
};
use script::{Action, Fence, Operation};
use session::Settings;
pub use source::RedisPool;
use task::ConnectionTask;

/// Keeps contexts, books and answers in Redis 6 or later: a single server, Sentinel or Cluster.
///
/// A restart or failover can bring back a record from before it was spent, which would allow a
/// replay. The *failover fence* prevents that: each record names the primary that it was written
/// on, and any other primary refuses to spend it.
///
/// ```no_run
/// use ash_store::{RedisStore, deadpool_redis};
///
/// # async fn run(pool: deadpool_redis::Pool) -> Result<(), ash_store::ConnectError> {
/// let store = RedisStore::builder(pool).key_prefix("shop:ash:").connect().await?;
/// # Ok(()) }
/// ```
///
/// # Connecting
///
/// - Connecting fails with a clear error if the server is a replica, or if a single-server pool
///   points at a sentinel or a Cluster node. Its timeout is 10 seconds in all, and 3 for each node
///   of a Cluster. With your own pool, the driver's 1-second handshake timeout applies too.
/// - After a failure the store connects again by itself, within 25 ms while requests wait.
/// - An operation whose connection breaks is retried once. A retried spend recognizes that it has
///   already run. An insert is retried only on the same primary, because a context or book that
///   was stored on two primaries could be spent on each.
/// - Under Sentinel, the store asks every second which server is the primary. So it leaves a
///   replaced primary even if that still answers. With your own pool it asks every 3 seconds, and
///   needs `INFO` for that.
/// - If a Cluster primary stops answering, the other shards keep working. The store switches to
///   its replica some seconds after the promotion.
/// - Behind twemproxy, give no database number. In your own pool, also call
///   `RedisConnectionInfo::set_skip_set_lib_name`, because twemproxy hangs up on that greeting.
///
/// # What is stored
///
/// Every key has an expiry. A context or a book is stored in the same key as the record of what was
/// spent, so an eviction removes both or neither. The `volatile-*` policies may evict these keys
/// first.
///
/// | Key after the prefix | Value |
/// |---|---|
/// | The context's id | JSON: the Node SDK's `id`, `nonce`, `binding`, `used`, `createdAt` and `expiresAt` (in seconds), then our `createdAtMs`, `expiresAtMs`, `usedAtMs`, `mode`, `details`, `proofHash`, `next`, `attempt` and `replid` |
/// | `book:` and the book's id | 40 bytes of replication id; 128 bytes with a bit for each page; 512 bytes by which a resent spend recognizes itself; then JSON with `key`, `mode`, `issuedAtMs`, `expiresAtMs`, `details` and `attempt` |
/// | `answer:` and the id of a context or page | The millisecond at which it ends, a colon, and the sealed answer |
/// | `count:` and a client's address | A hash of `hits` and `resetsAt`, for the rate limit |
#[derive(Clone)]
pub struct RedisStore(Arc<Inner>);

struct Inner {
    task: ConnectionTask,
    /// The next attempt id. It starts at a random number, so that instances do not use the same
    /// ids.
    next_attempt: AtomicU64,
}

/// The settings of a [`RedisStore`].
#[derive(Debug)]
#[must_use]
pub struct RedisStoreBuilder {
    pool: RedisPool,
    key_prefix: String,
    fence: Fence,
    timeout: Duration,
}

/// The kinds of Redis key. All but `Context` have a prefix with a colon, which no context id can
/// contain. So no server can read another kind as a context.
enum Key<'a> {
    Context(&'a ContextId),
    Book(&'a BookId),
    Answer(&'a ContextId),
    Counter(&'a str),
}

impl RedisStore {
    /// Connects with the default settings.
    pub async fn connect(pool: impl Into<RedisPool>) -> Result<Self, ConnectError> {
        Self::builder(pool).connect().await
    }

    /// Configures a store on a deadpool-redis pool for a single server, Sentinel or Cluster. The
    /// store removes one connection from the pool for all of its work, and another whenever that
    /// one fails.
    pub fn builder(pool: impl Into<RedisPool>) -> RedisStoreBuilder {
        let key_prefix = "ash:ctx:".to_owned();
        RedisStoreBuilder {
            pool: pool.into(),
            key_prefix,
            fence: Fence::On,
            timeout: DEFAULT_TIMEOUT,
        }
    }

    async fn run<T: FromRedisValue>(&self, key: Key<'_>, action: Action) -> Result<T, StoreError> {
        let (kind, name) = match key {
            Key::Context(id) => ("", id.as_str()),
            Key::Book(id) => ("book:", id.as_str()),
            Key::Answer(id) => ("answer:", id.as_str()),
            Key::Counter(name) => ("count:", name),
        };
        let key = [&self.0.task.settings().key_prefix, kind, name].concat();
        self.0.task.run(Operation { key, action }).await
    }

    /// A unique id for one operation. If the operation is retried, the script uses the id to
    /// recognize that it has already run.
    fn attempt(&self) -> u64 {
        self.0.next_attempt.fetch_add(1, Relaxed)
    }

    /// An attempt id as text, for a JSON record. As a JSON number it would lose digits in Lua.
    fn attempt_as_text(&self) -> String {
        format!("{:016x}", self.attempt())
    }

    async fn decide(&self, key: Key<'_>, action: Action) -> Result<(), StoreError> {
        match self.run::<String>(key, action).await?.as_str() {
            "ok" => Ok(()),
            "exists" => Err(StoreError::AlreadyExists),
            "unknown" => Err(StoreError::NotFound),
            "expired" => Err(StoreError::Expired),
            "spent" => Err(StoreError::AlreadySpent),
            "unlinkable" => Err(StoreError::NotLinkable),
            _ => Err(unknown_reply()),
        }
    }
}

impl RedisStoreBuilder {
    /// Sets what each key starts with. The default, `ash:ctx:`, is also the Node SDK's.
    pub fn key_prefix(self, prefix: impl Into<String>) -> Self {
        Self { key_prefix: prefix.into(), ..self }
    }

    /// Sets how long an operation may take, connecting included. The default is 2 seconds.
    ///
    /// An operation that cannot be sent in time fails sooner, with [`StoreError::Overloaded`].
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Turns the failover fence off, for a Redis that does not allow `INFO` in a script. A request
    /// can then be replayed after a restart or failover.
    pub fn dangerously_disable_failover_fence(self) -> Self {
        Self { fence: Fence::Off, ..self }
    }

    /// Connects, and checks that the server is a primary, serves all keys and supports the fence.
    pub async fn connect(self) -> Result<RedisStore, ConnectError> {
        let Self { pool: RedisPool(source), key_prefix, fence, timeout } = self;
        let next_attempt = AtomicU64::new(random_number()?);
        let task = ConnectionTask::start(Settings { source, key_prefix, fence, timeout }).await?;
        Ok(RedisStore(Arc::new(Inner { task, next_attempt })))
    }
}

/// Opens the store that a Redis URL names.
pub(crate) async fn open(url: &str) -> Result<Arc<dyn Store>, ConnectError> {
    let url::RedisUrl { source, key_prefix, fence } = url.parse()?;
    let mut builder = RedisStoreBuilder { fence, ..RedisStore::builder(RedisPool(source)) };
    if let Some(prefix) = key_prefix {
        builder = builder.key_prefix(prefix);
    }
    Ok(Arc::new(builder.connect().await?))
}

#[async_trait]
impl Store for RedisStore {
    async fn insert(&self, record: Record) -> Result<(), StoreError> {
        let keep = record.keep_until().since(record.issued_at);
        let json = Zeroizing::new(format::encode(&record, &self.attempt_as_text())?);
        self.decide(Key::Context(&record.id), Action::Insert { json, keep }).await
    }

    async fn get(&self, id: &ContextId) -> Result<Option<Record>, StoreError> {
        let json: Option<Vec<u8>> = self.run(Key::Context(id), Action::Get).await?;
        json.map(|json| format::decode(id, &Zeroizing::new(json))).transpose()
    }

    async fn spend(
        &self,
        id: &ContextId,
        proof: ChainHash,
        now: UnixMillis,
    ) -> Result<(), StoreError> {
        let attempt = self.attempt_as_text();
        self.decide(Key::Context(id), Action::Spend { now, proof, attempt }).await
    }

    async fn link(&self, id: &ContextId, next: &ContextId) -> Result<(), StoreError> {
        self.decide(Key::Context(id), Action::Link { next: next.clone() }).await
    }

    async fn count(
        &self,
        key: &str,
        window: Duration,
        now: UnixMillis,
    ) -> Result<Count, StoreError> {
        let reply: String = self.run(Key::Counter(key), Action::Count { now, window }).await?;
        let read = |(hits, resets_at): (&str, &str)| {
            Some(Count::new(hits.parse().ok()?, UnixMillis(resets_at.parse().ok()?)))
        };
        reply.split_once(' ').and_then(read).ok_or_else(unknown_reply)
    }

    async fn clean_up(&self, _now: UnixMillis) -> Result<u64, StoreError> {
        Ok(0)
    }

    fn keeps_books(&self) -> bool {
        true
    }

    async fn insert_book(&self, book: Book) -> Result<(), StoreError> {
        let value = book::encode(&book, &self.attempt_as_text())?;
        let keep = book.keep_until().since(book.issued_at);
        self.decide(Key::Book(&book.id), Action::InsertBook { value, keep }).await
    }

    async fn get_book(&self, id: &BookId) -> Result<Option<Book>, StoreError> {
        let value: Option<Vec<u8>> = self.run(Key::Book(id), Action::Get).await?;
        value.map(|value| book::decode(id, &Zeroizing::new(value))).transpose()
    }

    async fn spend_page(
        &self,
        book: &Book,
        number: u32,
        now: UnixMillis,
    ) -> Result<(), StoreError> {
        book.check_page(number, now)?;
        self.decide(Key::Book(&book.id), Action::SpendPage { number, attempt: self.attempt() })
            .await
    }

    fn keeps_answers(&self) -> bool {
        true
    }

    async fn keep_answer(&self, kept: KeptAnswer) -> Result<(), StoreError> {
        let (value, keep) = (answer::encode(&kept), kept.keep_until.since(kept.kept_at));
        self.decide(Key::Answer(&kept.id), Action::KeepAnswer { value, keep }).await
    }

    async fn get_answer(
        &self,
        id: &ContextId,
        now: UnixMillis,
    ) -> Result<Option<SealedAnswer>, StoreError> {
        let value: Option<String> = self.run(Key::Answer(id), Action::GetAnswer).await?;
        value.map_or(Ok(None), |value| answer::decode(&value, now))
    }

    /// Only a single server with the fence on reports its age, and only in its first ten minutes.
    async fn age(&self) -> Option<StoreAge> {
        self.0.task.age().await
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Settings { key_prefix, fence, .. } = self.0.task.settings();
        f.debug_struct("RedisStore")
            .field("key_prefix", key_prefix)
            .field("fence", fence)
            .finish_non_exhaustive()
    }
}

fn unknown_reply() -> StoreError {
    StoreError::backend("the Redis script gave an unknown reply")
}

/// 64 bits from the system's random source.
fn random_number() -> Result<u64, StoreError> {
    let nonce = Nonce::generate().map_err(StoreError::backend)?;
    let digits: String = nonce.expose().chars().take(16).collect();
    u64::from_str_radix(&digits, 16).map_err(StoreError::backend)
}
