//! A loopback port that serves each connection on a thread of its own.

use std::io;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

/// It accepts connections until it is dropped.
pub struct Listener {
    pub address: SocketAddr,
    is_closed: Arc<AtomicBool>,
}

impl Listener {
    pub fn start(serve: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static) -> Self {
        let socket = TcpListener::bind("127.0.0.1:0").unwrap();
        let listener = Self { address: socket.local_addr().unwrap(), is_closed: Arc::default() };
        let (is_closed, serve) = (Arc::clone(&listener.is_closed), Arc::new(serve));
        std::thread::spawn(move || {
            for client in socket.incoming().flatten().take_while(|_| !is_closed.load(SeqCst)) {
                let serve = Arc::clone(&serve);
                std::thread::spawn(move || client.set_nodelay(true).and_then(|()| serve(client)));
            }
        });
        listener
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.is_closed.store(true, SeqCst);
        // This wakes the thread that accepts, which then ends.
        let _ = TcpStream::connect(self.address);
    }
}
