//! A load balancer that knows nothing of HTTP.

use std::io;
use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use ash_conformance::harness::Api;

use super::Listener;

/// Gives each connection to the next instance that accepts it. The connection then stays with that
/// instance for as long as both ends keep it alive.
pub fn tcp_balancer(instances: Vec<Api>) -> Listener {
    let turn = AtomicUsize::new(0);
    Listener::start(move |client| {
        let in_turn = instances.iter().cycle().skip(turn.fetch_add(1, SeqCst) % instances.len());
        let server = in_turn.take(instances.len()).find_map(|api| TcpStream::connect(api.0).ok());
        let server = server.ok_or(io::ErrorKind::ConnectionRefused)?;
        server.set_nodelay(true)?;
        std::thread::scope(|scope| {
            scope.spawn(|| pass(&client, &server));
            pass(&server, &client)
        })
    })
}

fn pass(mut from: &TcpStream, mut to: &TcpStream) -> io::Result<()> {
    let _ = io::copy(&mut from, &mut to);
    to.shutdown(Shutdown::Both)
}
