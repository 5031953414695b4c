//! The states of the store's connection.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, Sleep, sleep};

use crate::ConnectError;
use crate::redis::session::{Session, SessionEvent, Settings};

/// The shortest pause between attempts to reconnect. It also bounds how late the store notices a
/// restarted server, and so the error in that server's age.
const SHORTEST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// While no request is waiting, the pause is the length of the outage so far divided by this.
const PAUSES_PER_OUTAGE: u32 = 200;

type Opening = BoxFuture<'static, Result<Session, ConnectError>>;

pub(super) enum State {
    /// Connecting is in progress, and requests wait. It goes on even if they all time out.
    Connecting {
        opening: Opening,
        since: Instant,
    },
    /// Connecting has failed. Requests wait for the next try.
    Pausing {
        pause: Pin<Box<Sleep>>,
        since: Instant,
    },
    Serving(Session),
    /// One shard of a Cluster has stopped answering, and the driver would never notice its
    /// replica's promotion. A new connection will, but takes seconds to open. Meanwhile the old
    /// connection keeps serving the other shards.
    Replacing {
        session: Session,
        successor: Opening,
    },
}

pub(super) enum StateEvent {
    Opened(Box<Session>),
    FailedToOpen(ConnectError),
    PauseOver,
    Session(SessionEvent),
}

impl State {
    pub(super) fn connecting(settings: &Arc<Settings>) -> Self {
        Self::Connecting { opening: open(settings), since: Instant::now() }
    }

    pub(super) fn pausing(outage: Duration) -> Self {
        let pause = (outage / PAUSES_PER_OUTAGE).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        Self::Pausing { pause: Box::pin(sleep(pause)), since: Instant::now() }
    }

    pub(super) fn session(&self) -> Option<&Session> {
        match self {
            Self::Serving(session) | Self::Replacing { session, .. } => Some(session),
            Self::Connecting { .. } | Self::Pausing { .. } => None,
        }
    }

    /// Cuts a long pause short, because a request waits.
    pub(super) fn hurry(&mut self) {
        if let Self::Pausing { pause, since } = self {
            pause.as_mut().reset(*since + SHORTEST_PAUSE);
        }
    }

    pub(super) fn begin_replacing(&mut self, settings: &Arc<Settings>) {
        self.change(|state| match state {
            Self::Serving(session) => Self::Replacing { session, successor: open(settings) },
            other => other,
        });
    }

    pub(super) fn give_up_replacing(&mut self) {
        self.change(|state| match state {
            Self::Replacing { session, .. } => Self::Serving(session),
            other => other,
        });
    }

    /// Every event but a heartbeat ends the state, and the caller must then set the next.
    pub(super) async fn next_event(&mut self) -> StateEvent {
        let opened = match self {
            Self::Connecting { opening, .. } => opening.await,
            Self::Pausing { pause, .. } => return pause.map(|()| StateEvent::PauseOver).await,
            Self::Serving(session) => return StateEvent::Session(session.next_event().await),
            Self::Replacing { session, successor } => tokio::select! {
                opened = successor => opened,
                event = session.next_event() => return StateEvent::Session(event),
            },
        };
        opened.map_or_else(StateEvent::FailedToOpen, |session| StateEvent::Opened(session.into()))
    }

    fn change(&mut self, next: impl FnOnce(Self) -> Self) {
        *self = next(std::mem::replace(self, Self::pausing(Duration::ZERO)));
    }
}

fn open(settings: &Arc<Settings>) -> Opening {
    let settings = Arc::clone(settings);
    async move { Session::reopen(&settings).await }.boxed()
}
