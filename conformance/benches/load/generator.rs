//! Sends prepared requests as fast as a server answers them.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Runtime};

const CONNECTIONS: usize = 32;
const MAX_ROUND: Duration = Duration::from_millis(300);

pub struct Exchange {
    sent: Instant,
    latency: Duration,
    pub body: Vec<u8>,
}

/// The exchanges of one round.
pub struct Run(pub Vec<Exchange>);

impl Run {
    pub fn per_second(&self) -> f64 {
        let end = self.0.iter().map(|exchange| exchange.sent + exchange.latency).max().unwrap();
        let start = self.0.iter().map(|exchange| exchange.sent).min().unwrap();
        self.0.len() as f64 / (end - start).as_secs_f64()
    }

    pub fn p99_ms(&self) -> f64 {
        let mut latencies: Vec<_> = self.0.iter().map(|exchange| exchange.latency).collect();
        latencies.sort();
        latencies[latencies.len() * 99 / 100].as_secs_f64() * 1e3
    }
}

/// Kept-alive connections to a server, shared out among threads.
pub struct Generator(Vec<(Runtime, Vec<TcpStream>)>);

impl Generator {
    pub fn connect(server: SocketAddr, threads: usize) -> Self {
        let share = |thread| {
            let runtime = Builder::new_current_thread().enable_io().build().unwrap();
            let connect =
                (thread..CONNECTIONS).step_by(threads).map(|_| TcpStream::connect(server));
            let sockets = runtime.block_on(try_join_all(connect)).unwrap();
            sockets.iter().for_each(|socket| socket.set_nodelay(true).unwrap());
            (runtime, sockets)
        };
        Self((0..threads.min(CONNECTIONS)).map(share).collect())
    }

    /// Keeps all connections busy until the requests or the round's time run out.
    pub fn send(&mut self, requests: &[Vec<u8>]) -> Run {
        let (taken, end) = (AtomicUsize::new(0), Instant::now() + MAX_ROUND);
        let queue = || {
            let next = || requests.get(taken.fetch_add(1, Relaxed));
            std::iter::from_fn(next).take_while(move |_| Instant::now() < end)
        };
        let run = |(runtime, sockets): &mut (Runtime, Vec<TcpStream>)| {
            runtime.block_on(join_all(sockets.iter_mut().map(|socket| converse(socket, queue()))))
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> =
                self.0.iter_mut().map(|share| scope.spawn(|| run(share))).collect();
            Run(threads.into_iter().flat_map(|thread| thread.join().unwrap()).flatten().collect())
        })
    }
}

async fn converse(
    socket: &mut TcpStream,
    requests: impl Iterator<Item = &Vec<u8>>,
) -> Vec<Exchange> {
    let (mut buffer, mut exchanges) = (Vec::with_capacity(4096), Vec::new());
    for request in requests {
        let sent = Instant::now();
        socket.write_all(request).await.unwrap();
        let body = receive(socket, &mut buffer).await.to_vec();
        exchanges.push(Exchange { sent, latency: sent.elapsed(), body });
    }
    exchanges
}

/// Reads one response, which must be a 200, and gives its body.
async fn receive<'a>(socket: &mut TcpStream, buffer: &'a mut Vec<u8>) -> &'a [u8] {
    buffer.clear();
    loop {
        assert!(socket.read_buf(buffer).await.unwrap() > 0, "the server closed the connection");
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut response = httparse::Response::new(&mut headers);
        let httparse::Status::Complete(head) = response.parse(buffer).unwrap() else { continue };
        assert_eq!(response.code, Some(200), "{}", String::from_utf8_lossy(buffer));
        let length =
            response.headers.iter().find(|header| header.name == "content-length").unwrap().value;
        if buffer.len() >= head + str::from_utf8(length).unwrap().parse::<usize>().unwrap() {
            return &buffer[head..];
        }
    }
}
