//! An open connection, with what is known about its server, its heartbeat and its failover watch.

use std::pin::Pin;
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep, timeout};

use super::age::Reading;
use super::connection::{CONNECT_TIMEOUT, Connection, UntilReplaced};
use super::script::{self, Action, Fence, Operation};
use super::source::Source;
use super::survey::{KEYS_AT_START, KEYS_ON_RECONNECT, Prober, Survey};
use crate::{ConnectError, StoreError};

/// How often to ping. NATs and load balancers silently drop idle connections, some after about four
/// minutes.
const HEARTBEAT: Duration = Duration::from_secs(30);
/// A heartbeat that is this late shows that the process was frozen, as a serverless one is.
const MISSED_HEARTBEAT: Duration = Duration::from_secs(120);

/// What the store was built with.
pub(super) struct Settings {
    pub(super) source: Source,
    pub(super) key_prefix: String,
    pub(super) fence: Fence,
    pub(super) timeout: Duration,
}

impl Settings {
    pub(super) fn uptime_operation(&self) -> Operation {
        Operation { key: format!("{}probe", self.key_prefix), action: Action::Uptime }
    }

    fn prober<'a>(&'a self, connection: &'a Connection) -> Prober<'a> {
        Prober { connection, key_prefix: &self.key_prefix, fence: self.fence }
    }
}

pub(super) struct Session {
    pub(super) connection: Connection,
    pub(super) survey: Survey,
    /// The server's uptime when we connected, or `None` if its age must not be reported.
    pub(super) uptime: Option<Reading>,
    until_replaced: UntilReplaced,
    heartbeat: Pin<Box<Sleep>>,
}

pub(super) enum SessionEvent {
    HeartbeatDue,
    PrimaryReplaced,
}

impl Session {
    /// Opens the store's first session, which must serve all of the keys.
    pub(super) async fn open_first(settings: &Settings) -> Result<Self, ConnectError> {
        let mut session = Self::open(settings, KEYS_AT_START).await?;
        if settings.source.is_cluster() {
            in_time(settings.prober(&session.connection).check_cluster()).await?;
        }
        session.survey.fault.take().map_or(Ok(session), Err)
    }

    pub(super) async fn reopen(settings: &Settings) -> Result<Self, ConnectError> {
        Self::open(settings, KEYS_ON_RECONNECT).await
    }

    async fn open(settings: &Settings, keys_to_try: usize) -> Result<Self, ConnectError> {
        in_time(async {
            let (connection, until_replaced) = settings.source.connect().await?;
            let survey = match connection {
                // A Cluster needs no survey. Its driver retries by itself, which is safe because a
                // partitioned primary stops accepting writes before it is replaced.
                Connection::Cluster(_) => Survey::default(),
                Connection::Node(_) => settings.prober(&connection).survey(keys_to_try).await?,
            };
            // Report an age only for one server with the fence on. Without the fence, a snapshot
            // can bring back spendable records. Under Sentinel, a replica can take over while the
            // old primary still serves.
            let has_age =
                settings.fence == Fence::On && settings.source.is_single() && survey.is_one_server;
            let uptime = if has_age { read_uptime(settings, &connection).await } else { None };
            let heartbeat = Box::pin(sleep(HEARTBEAT));
            Ok(Self { connection, survey, uptime, until_replaced, heartbeat })
        })
        .await
    }

    /// After [`SessionEvent::PrimaryReplaced`], the session must be dropped.
    pub(super) async fn next_event(&mut self) -> SessionEvent {
        tokio::select! {
            biased;
            () = &mut self.until_replaced => SessionEvent::PrimaryReplaced,
            () = &mut self.heartbeat => {
                self.heartbeat.as_mut().reset(Instant::now() + HEARTBEAT);
                SessionEvent::HeartbeatDue
            }
        }
    }

    /// When to assume that the connection is dead, unless a heartbeat is sent before then.
    pub(super) fn good_until(&self) -> Instant {
        self.heartbeat.deadline() + MISSED_HEARTBEAT
    }
}

async fn read_uptime(settings: &Settings, connection: &Connection) -> Option<Reading> {
    let asked_at = Instant::now();
    let batch = [settings.uptime_operation()];
    let reply = script::run(connection.clone(), settings.fence, &batch).await.pop()?.ok()?;
    let uptime = script::read::<String>(reply).ok()?.parse().ok()?;
    Some(Reading { uptime, asked_at, answered_at: Instant::now() })
}

async fn in_time<T>(
    step: impl Future<Output = Result<T, ConnectError>>,
) -> Result<T, ConnectError> {
    let too_late = |_| StoreError::backend("could not connect to Redis in time");
    timeout(CONNECT_TIMEOUT, step).await.map_err(too_late)?
}
