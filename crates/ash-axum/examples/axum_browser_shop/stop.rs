//! When the server stops, and how long it may take.

use std::io;
use std::pin::pin;
use std::time::Duration;

/// Kubernetes kills a process 30 seconds after its SIGTERM, so give up before that.
const GRACE_PERIOD: Duration = Duration::from_secs(25);

/// Waits for Ctrl-C, or for the SIGTERM with which a service manager stops a process.
pub(crate) async fn signal() {
    // A signal that cannot be listened for keeps its default action, which ends the process.
    tokio::select! {
        Ok(()) = tokio::signal::ctrl_c() => {}
        Ok(()) = sigterm() => {}
        else => std::future::pending().await,
    }
}

/// Waits for the server to end by itself, but after a signal only for the grace period.
pub(crate) async fn with_deadline(
    server: impl Future<Output = io::Result<()>>,
    calls_in_flight: impl FnOnce() -> usize,
) -> io::Result<()> {
    let deadline = async {
        signal().await;
        tokio::time::sleep(GRACE_PERIOD).await;
    };
    // Dropping the server would cancel its calls before they are counted, so `select!` only borrows it.
    let mut server = pin!(server);
    tokio::select! {
        result = &mut server => result,
        () = deadline => {
            Err(io::Error::other(format!("stopped with {} calls in flight", calls_in_flight())))
        }
    }
}

#[cfg(unix)]
async fn sigterm() -> io::Result<()> {
    use tokio::signal::unix::{SignalKind, signal};

    signal(SignalKind::terminate())?.recv().await;
    Ok(())
}

#[cfg(not(unix))]
async fn sigterm() -> io::Result<()> {
    std::future::pending().await
}
