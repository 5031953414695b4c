//! What can go wrong in using a store, and in setting one up.

type Cause = Box<dyn std::error::Error + Send + Sync>;

/// Why an operation did not succeed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// An entry with this id already exists.
    #[error("a context with this id exists")]
    AlreadyExists,
    /// The store is at its capacity.
    #[error("the store is full")]
    Full,
    /// There is no such record. A record from before a failover may also be reported as not found,
    /// since it is not safe to spend.
    #[error("the context is not in the store")]
    NotFound,
    /// The record has expired.
    #[error("the context has expired")]
    Expired,
    /// The record was spent before.
    #[error("the context was already spent")]
    AlreadySpent,
    /// A chain cannot continue from this record, because it is unknown, unspent, or already linked
    /// to another context.
    #[error("the context cannot be continued")]
    NotLinkable,
    /// The store did not answer within the timeout. The operation may still take effect.
    #[error("the store did not answer in time")]
    TimedOut,
    /// The backend failed. The text is for logs, not for clients.
    #[error("the store failed: {0}")]
    Backend(Cause),
    /// The operation was shed, because the store is overloaded or has stopped answering. It has
    /// changed nothing and never will, so the caller may safely try again later.
    #[error("the store is overloaded or not answering, so the operation was not sent")]
    Overloaded,
}

impl StoreError {
    /// A failure of the backend. Its text is logged, so it must not hold a nonce.
    pub fn backend(cause: impl Into<Cause>) -> Self {
        Self::Backend(cause.into())
    }
}

/// Why a store could not be set up. It never shows a URL, which may hold a password.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConnectError {
    /// The URL is malformed.
    #[error("invalid store URL: {0}")]
    Url(&'static str),
    /// The URL needs a cargo feature that is off.
    #[error("this store URL needs the `{0}` feature of ash-store")]
    FeatureOff(&'static str),
    /// `rediss://` was asked for before a rustls provider was chosen.
    #[error(
        "Redis over TLS needs a rustls crypto provider; call `CryptoProvider::install_default` first"
    )]
    NoCryptoProvider,
    /// The Redis account may not run `INFO`, from which the failover fence reads the replication id.
    #[error(
        "this Redis account may not run INFO, which the failover fence needs. Allow it (+info), \
         which shows the account the server's statistics and no data. Or accept replays after a \
         restart or failover with `dangerously_disable_failover_fence` (a builder method, or \
         `=true` in the URL's query)"
    )]
    InfoDenied,
    /// A `redis://` URL or a single-server pool leads to a node of a Redis Cluster.
    #[error(
        "this Redis server is a Cluster node, which holds only some of the keys; use a \
         redis+cluster:// URL or a cluster pool"
    )]
    ClusterNode,
    /// The table name is not a plain identifier.
    #[error(
        "a table name must be 1 to 40 lower-case letters, digits or _, and not start with a digit"
    )]
    TableName,
    /// The MySQL connections have `autocommit` off, so a spend would not be committed.
    #[error("the MySQL connections have autocommit off, so a spend could be undone; turn it on")]
    AutocommitOff,
    /// A later release has changed the tables.
    #[error("the tables have schema version {0}, which needs a newer ash-store")]
    NewerSchema(u64),
    /// A table with the store's name exists, but has other columns.
    #[error("the table exists with other columns; drop it or choose another table name")]
    ForeignTable,
    /// The server could not be reached or used.
    #[error("could not set up the store: {0}")]
    Unavailable(#[from] StoreError),
    /// The Redis server lets no script run `INFO`, whatever the account.
    #[error(
        "this Redis server lets no script run INFO, which the failover fence needs, and no ACL can \
         change that (Redis Enterprise, Redis Cloud and Azure Managed Redis are such servers). \
         Move to another Redis or to a SQL store, which is slower. Or accept that a request can be \
         replayed after a restart or failover, until its context or book expires, with \
         `dangerously_disable_failover_fence` (a builder method, or `=true` in the URL's query)"
    )]
    InfoNotInScripts,
}
