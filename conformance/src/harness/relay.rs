//! An address in front of a server, which can be slow, fall silent and lead elsewhere.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

/// Passes TCP connections on to the server of a URL, as a floating address does.
#[derive(Debug)]
pub struct Relay {
    address: SocketAddr,
    url: String,
    /// Empty once the relay is dropped.
    route: Arc<Mutex<Option<Route>>>,
}

/// When to pass on the bytes that have just arrived.
type Schedule = Arc<dyn Fn(&[u8]) -> Instant + Send + Sync>;

#[derive(Clone, Debug)]
struct Route {
    server: SocketAddr,
    is_silent: Arc<AtomicBool>,
}

impl Route {
    fn to(url: &str) -> Self {
        let server = url.split(['@', '/']).find_map(|part| part.parse().ok());
        Self {
            server: server.expect("a URL with an address and a port"),
            is_silent: Arc::default(),
        }
    }
}

impl Relay {
    /// Starts a relay to the server of this URL.
    pub fn start(url: &str) -> Self {
        Self::start_with(url, Arc::new(|_| Instant::now()))
    }

    /// Starts a relay that adds this time to each round trip, however many are under way.
    pub fn distant(url: &str, round_trip: Duration) -> Self {
        Self::start_with(url, Arc::new(move |_| Instant::now() + round_trip))
    }

    /// Starts a relay that limits the server's capacity. Each occurrence of `word` in a request
    /// takes the time `each`, one after another on all connections.
    pub fn paced(url: &str, word: &'static str, each: Duration) -> Self {
        let free_at = Mutex::new(Instant::now());
        let schedule = move |bytes: &[u8]| {
            let count = bytes.windows(word.len()).filter(|part| *part == word.as_bytes()).count();
            let mut free_at = free_at.lock().unwrap();
            *free_at = Instant::now().max(*free_at) + each * count as u32;
            *free_at
        };
        Self::start_with(url, Arc::new(schedule))
    }

    fn start_with(url: &str, schedule: Schedule) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, route) = (listener.local_addr().unwrap(), Route::to(url));
        let url = url.replace(&route.server.to_string(), &address.to_string());
        let route = Arc::new(Mutex::new(Some(route)));
        let current = Arc::clone(&route);
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Some(route) = current.lock().unwrap().clone() else { return };
                if let Ok(server) = TcpStream::connect(route.server) {
                    pass(&client, &server, &route, Arc::clone(&schedule));
                    pass(&server, &client, &route, Arc::new(|_| Instant::now()));
                }
            }
        });
        Self { address, url, route }
    }

    /// The URL that it was started with, but leading through the relay.
    pub fn url(&self) -> String {
        self.url.clone()
    }

    /// Lets nothing more through, on old connections or new ones. Neither end sees them close.
    pub fn fall_silent(&self) {
        self.route.lock().unwrap().iter().for_each(|route| route.is_silent.store(true, SeqCst));
    }

    /// Leads new connections to the server of this URL. The old ones stay silent for good.
    pub fn move_to(&self, url: &str) {
        self.fall_silent();
        self.lead_to(url);
    }

    /// Leads new connections to the server of this URL. The old ones go on as they are.
    pub fn lead_to(&self, url: &str) {
        *self.route.lock().unwrap() = Some(Route::to(url));
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        *self.route.lock().unwrap() = None;
        // This wakes the thread that accepts, which then ends.
        let _ = TcpStream::connect(self.address);
    }
}

fn pass(from: &TcpStream, to: &TcpStream, route: &Route, schedule: Schedule) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    let is_silent = Arc::clone(&route.is_silent);
    let _ = to.set_nodelay(true);
    let (sender, pieces) = mpsc::channel();
    std::thread::spawn(move || {
        let mut buffer = [0; 16 * 1024];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let piece = buffer[..length].to_vec();
            if sender.send((schedule(&piece), piece)).is_err() {
                break;
            }
        }
    });
    std::thread::spawn(move || {
        for (due, piece) in pieces {
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            if !is_silent.load(SeqCst) && to.write_all(&piece).is_err() {
                break;
            }
        }
        if !is_silent.load(SeqCst) {
            let _ = to.shutdown(Shutdown::Write);
        }
    });
}
