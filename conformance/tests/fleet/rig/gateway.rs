//! A load balancer on loopback that mistreats requests, and notes what became of each.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::{self, Read, Write as _};
use std::net::TcpStream;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ash_conformance::harness::Api;

use super::{Fault, Listener, Write};

const SEED: u64 = 1;
const BAD_GATEWAY: &[u8] = b"HTTP/1.1 502 Bad Gateway\r\ncontent-length: 0\r\n\r\n";
const GATEWAY_TIMEOUT: &[u8] = b"HTTP/1.1 504 Gateway Timeout\r\ncontent-length: 0\r\n\r\n";

/// A request's way through the gateway. One that is sent twice has two.
#[derive(Clone, Debug)]
pub struct Passage {
    request: String,
    pub fault: Option<Fault>,
    /// The index of the instance that it was meant for.
    pub instance: usize,
    pub span: Range<Instant>,
    pub reply: Reply,
}

impl Passage {
    /// Otherwise it asks for a context.
    pub fn is_signed(&self) -> bool {
        is_signed(&self.request)
    }

    /// What an instance says to the same request now.
    pub fn repeat(&self, instance: Api) -> Reply {
        Reply::of(&read_message(&mut send(instance, &self.request).unwrap()).unwrap())
    }
}

fn is_signed(request: &str) -> bool {
    request.starts_with("POST /api/")
}

/// What the instance said, whether or not the client heard it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply {
    NotReached,
    /// It died, or the gateway hung up.
    Unknown,
    Issued,
    Handled,
    KeptAnswer,
    Pending,
    Refused(u16),
}

impl Reply {
    fn of(response: &str) -> Self {
        match response["HTTP/1.1 ".len()..][..3].parse().unwrap() {
            _ if response.contains("\r\nx-run: ") => Self::Handled,
            200 => Self::Issued,
            201 => Self::Handled,
            452 if response.contains(r#""answer":"#) => Self::KeptAnswer,
            452 if response.contains(r#""pending":true"#) => Self::Pending,
            status => Self::Refused(status),
        }
    }
}

pub struct Gateway {
    pub api: Api,
    shared: Arc<Shared>,
    _listener: Listener,
}

struct Shared {
    instances: Vec<Api>,
    is_lossy: bool,
    /// What to replace in each signed request, and by what.
    rewrite: Mutex<Option<(&'static str, &'static str)>>,
    arrivals: Mutex<HashMap<Option<Write>, usize>>,
    passages: Mutex<HashMap<Option<Write>, Vec<Passage>>>,
}

impl Gateway {
    pub fn reliable(instances: Vec<Api>) -> Self {
        Self::start(instances, false)
    }

    /// One request in four meets a fault, requests for contexts included.
    pub fn lossy(instances: Vec<Api>) -> Self {
        Self::start(instances, true)
    }

    fn start(instances: Vec<Api>, is_lossy: bool) -> Self {
        let shared = Arc::new(Shared {
            instances,
            is_lossy,
            rewrite: Mutex::default(),
            arrivals: Mutex::default(),
            passages: Mutex::default(),
        });
        let serving = Arc::clone(&shared);
        let listener = Listener::start(move |client| serving.serve(client));
        Self { api: Api(listener.address), shared, _listener: listener }
    }

    /// From now on, replaces this text in every signed request.
    pub fn rewrite(&self, from: &'static str, to: &'static str) {
        *self.shared.rewrite.lock().unwrap() = Some((from, to));
    }

    /// The passages of a write's requests. Each is noted before its client hears of it.
    pub fn passages(&self, write: Write) -> Vec<Passage> {
        self.shared.passages.lock().unwrap().get(&Some(write)).cloned().unwrap_or_default()
    }
}

impl Shared {
    fn serve(&self, mut client: TcpStream) -> io::Result<()> {
        loop {
            let (fault, response) = self.forward(read_message(&mut client)?);
            let response = response.as_ref().map_or(BAD_GATEWAY, String::as_bytes);
            match fault {
                None | Some(Fault::SendTwice) => client.write_all(response)?,
                Some(Fault::TimeOut) => client.write_all(GATEWAY_TIMEOUT)?,
                Some(Fault::LoseRequest | Fault::LoseAnswer) => return Ok(()),
                Some(Fault::CutAnswer) => {
                    let head = head_length(response).expect("a whole response");
                    return client.write_all(&response[..head.midpoint(response.len())]);
                }
            }
        }
    }

    /// Chooses a request's fault, and gives the response if an instance gave one.
    fn forward(&self, mut request: String) -> (Option<Fault>, Option<String>) {
        // A transfer's request for a context names no write, since the key is in the signed body.
        let write = Write::named_in(&request);
        if let Some((from, to)) = self.rewrite.lock().unwrap().filter(|_| is_signed(&request)) {
            request = request.replace(from, to);
        }
        let [for_fault, for_instance, for_patience] = self.draw(write);
        let fault = Fault::one_in_four(for_fault).filter(|_| self.is_lossy);

        let start = Instant::now();
        let copies = if fault == Some(Fault::SendTwice) { 2 } else { 1 };
        let send = |copy| {
            let instance = (for_instance + copy) % self.instances.len();
            let is_sent = fault != Some(Fault::LoseRequest);
            (instance, is_sent.then(|| send(self.instances[instance], &request).ok()).flatten())
        };
        let mut response = None;
        for (instance, connection) in (0..copies).map(send).collect::<Vec<_>>() {
            let silence = if connection.is_some() { Reply::Unknown } else { Reply::NotReached };
            if fault == Some(Fault::TimeOut) {
                std::thread::sleep(Duration::from_millis(for_patience as u64 % 20));
            } else {
                response = connection.and_then(|mut server| read_message(&mut server).ok());
            }
            let reply = response.as_deref().map_or(silence, Reply::of);
            let (request, span) = (request.clone(), start..Instant::now());
            let passage = Passage { request, fault, instance, span, reply };
            self.passages.lock().unwrap().entry(write).or_default().push(passage);
        }
        (fault, response)
    }

    /// Random numbers for a write's next request. They do not depend on how calls interleave.
    fn draw(&self, write: Option<Write>) -> [usize; 3] {
        let mut arrivals = self.arrivals.lock().unwrap();
        let arrival = *arrivals.entry(write).and_modify(|count| *count += 1).or_default();
        let hasher = BuildHasherDefault::<DefaultHasher>::new();
        [0, 1, 2].map(|purpose| hasher.hash_one((SEED, write, arrival, purpose)) as u32 as usize)
    }
}

fn send(instance: Api, request: &str) -> io::Result<TcpStream> {
    let mut server = TcpStream::connect(instance.0)?;
    server.write_all(request.as_bytes())?;
    Ok(server)
}

/// Reads a request or a response. Here each is text, gives its length, and is alone on its way.
fn read_message(from: &mut TcpStream) -> io::Result<String> {
    let mut message = Vec::new();
    while message_length(&message).is_none_or(|length| message.len() < length) {
        let mut buffer = [0; 8192];
        match from.read(&mut buffer)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            length => message.extend_from_slice(&buffer[..length]),
        }
    }
    String::from_utf8(message).map_err(io::Error::other)
}

fn message_length(start: &[u8]) -> Option<usize> {
    let head = str::from_utf8(&start[..head_length(start)?]).unwrap();
    let body = head.lines().find_map(|line| line.strip_prefix("content-length: "));
    Some(head.len() + body.expect("a length").parse::<usize>().unwrap())
}

fn head_length(start: &[u8]) -> Option<usize> {
    start.windows(4).position(|end| end == b"\r\n\r\n").map(|at| at + 4)
}
