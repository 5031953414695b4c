//! The listener, and how it stops.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::connect_info::Connected;
use axum::extract::{ConnectInfo, Request, State};
use axum::handler::Handler;
use axum::response::Response;
use axum::serve::IncomingStream;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::log;
use super::relay::Relay;

/// How long calls in flight may take after a signal. Kubernetes kills a process after 30 seconds.
const GRACE: Duration = Duration::from_secs(25);

/// After [`GRACE`], the remaining calls are aborted. They get this long to send their error
/// responses.
const LAST_WORD: Duration = Duration::from_secs(1);

/// Serves until a signal, and then until the calls in flight have ended.
pub(super) async fn serve(
    listener: TcpListener,
    relay: Relay,
    mut signals: StopSignals,
) -> io::Result<()> {
    let relay = Arc::new(relay);
    // Serve the handler directly, because an axum `Router` adds headers to some responses.
    let service = handle.with_state(Arc::clone(&relay));
    let (stop_accepting, has_stopped) = oneshot::channel::<()>();
    let server = axum::serve(listener, service.into_make_service_with_connect_info::<LocalIp>())
        .with_graceful_shutdown(async { has_stopped.await.unwrap_or_default() });
    let mut server = pin!(server.into_future());

    tokio::select! {
        result = &mut server => return result,
        () = signals.next() => drop(stop_accepting),
    }
    let notice = format!(
        "stopping; calls in flight have {} seconds, or until a second signal",
        GRACE.as_secs()
    );
    log::notice(&notice, relay.logs_json);
    tokio::select! {
        result = &mut server => return result,
        () = signals.next() => {}
        () = sleep(GRACE) => {}
    }
    relay.give_up();
    timeout(LAST_WORD, server).await.unwrap_or(Ok(()))
}

async fn handle(
    State(relay): State<Arc<Relay>>,
    ConnectInfo(LocalIp(local_ip)): ConnectInfo<LocalIp>,
    request: Request,
) -> Response {
    relay.handle(request, local_ip).await
}

/// The address of this machine to which a caller has connected.
#[derive(Clone)]
struct LocalIp(IpAddr);

impl Connected<IncomingStream<'_, TcpListener>> for LocalIp {
    fn connect_info(stream: IncomingStream<'_, TcpListener>) -> Self {
        // Nagle's algorithm would hold back each small piece of a streamed response.
        let _ = stream.io().set_nodelay(true);
        // If the address is unknown, assume loopback, for which `guard` makes stricter checks.
        Self(stream.io().local_addr().map_or(Ipv4Addr::LOCALHOST.into(), |address| address.ip()))
    }
}

/// Listens for SIGTERM and Ctrl-C. It catches every signal that arrives after it is created.
pub(super) struct StopSignals {
    #[cfg(unix)]
    terminate: tokio::signal::unix::Signal,
    #[cfg(unix)]
    interrupt: tokio::signal::unix::Signal,
    #[cfg(windows)]
    interrupt: tokio::signal::windows::CtrlC,
}

#[cfg(unix)]
impl StopSignals {
    pub(super) fn listen() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};

        let terminate = signal(SignalKind::terminate())?;
        Ok(Self { terminate, interrupt: signal(SignalKind::interrupt())? })
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }
}

#[cfg(windows)]
impl StopSignals {
    pub(super) fn listen() -> io::Result<Self> {
        Ok(Self { interrupt: tokio::signal::windows::ctrl_c()? })
    }

    async fn next(&mut self) {
        self.interrupt.recv().await;
    }
}
