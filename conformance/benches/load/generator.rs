//! Sends prepared requests as fast as a server answers them.

use std::net::SocketAddr;
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::future::{join_all, try_join_all};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub const CONNECTIONS: usize = 32;
const ROUND: Duration = Duration::from_millis(300);

pub struct Exchange {
    sent: Instant,
    latency: Duration,
    pub body: Vec<u8>,
}

/// The exchanges of one round, in the order sent.
pub struct Run(pub Vec<Exchange>);

impl Run {
    pub fn per_second(&self) -> f64 {
        let end = self.0.iter().map(|exchange| exchange.sent + exchange.latency).max().unwrap();
        self.0.len() as f64 / (end - self.0[0].sent).as_secs_f64()
    }

    pub fn p99_ms(&self) -> f64 {
        let mut latencies: Vec<_> = self.0.iter().map(|exchange| exchange.latency).collect();
        latencies.sort();
        latencies[latencies.len() * 99 / 100].as_secs_f64() * 1e3
    }
}

/// Keeps all connections busy until the requests or the round run out.
pub fn drive(server: SocketAddr, requests: &[Vec<u8>], threads: usize) -> Run {
    let (taken, connected) = (AtomicUsize::new(0), Barrier::new(threads));
    let share = async |thread| {
        let connect = (thread..CONNECTIONS).step_by(threads).map(|_| TcpStream::connect(server));
        let sockets = try_join_all(connect).await;
        connected.wait();
        let end = Instant::now() + ROUND;
        let queue = || {
            let next = || requests.get(taken.fetch_add(1, Relaxed));
            std::iter::from_fn(next).take_while(move |_| Instant::now() < end)
        };
        join_all(sockets.unwrap().into_iter().map(|socket| converse(socket, queue()))).await
    };
    let run = |thread| {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build();
        runtime.unwrap().block_on(share(thread))
    };
    let mut exchanges: Vec<_> = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..threads).map(|thread| scope.spawn(move || run(thread))).collect();
        threads.into_iter().flat_map(|thread| thread.join().unwrap()).flatten().collect()
    });
    exchanges.sort_by_key(|exchange| exchange.sent);
    Run(exchanges)
}

async fn converse(
    mut socket: TcpStream,
    requests: impl Iterator<Item = &Vec<u8>>,
) -> Vec<Exchange> {
    socket.set_nodelay(true).unwrap();
    let (mut buffer, mut exchanges) = (Vec::with_capacity(4096), Vec::new());
    for request in requests {
        let sent = Instant::now();
        socket.write_all(request).await.unwrap();
        let body = receive(&mut socket, &mut buffer).await.to_vec();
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
