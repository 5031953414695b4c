//! `ash proxy`, between a caller that knows nothing of ASH and a real server.

mod api;
mod bodies;
mod failures;
mod forwarding;
mod guards;
mod logging;
mod options;
mod stopping;
mod tls;
mod tools;
mod users;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use serde_json::Value;

pub(crate) use api::Api;

/// Only a test that has failed waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

const JSON: &str = "content-type: application/json";

/// A process of `ash proxy` on a free port, killed on drop.
struct Proxy {
    address: String,
    process: Child,
    log: std::sync::Mutex<mpsc::Receiver<String>>,
}

impl Proxy {
    fn start(upstream: &str, flags: &[&str]) -> Self {
        Self::start_with_env(upstream, flags, &[])
    }

    fn start_with_env(upstream: &str, flags: &[&str], env: &[(&str, &str)]) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_ash"));
        command.args(["proxy", "--listen", "127.0.0.1:0", "--upstream", upstream]).args(flags);
        command.envs(env.iter().copied()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut process = command.spawn().unwrap();

        let (lines, log) = mpsc::channel();
        let errors = BufReader::new(process.stderr.take().unwrap());
        std::thread::spawn(move || errors.lines().try_for_each(|line| lines.send(line.unwrap())));
        let mut line = String::new();
        BufReader::new(process.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        let start =
            if flags.contains(&"--json") { r#"{"url":"http://"# } else { "listening on http://" };
        let address = line.strip_prefix(start).unwrap_or_else(|| panic!("{:?}", log.recv()));
        let address = address.trim_end_matches(['"', '}', '\n']).to_owned();
        Self { address, process, log: log.into() }
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    fn next_log_line(&self) -> String {
        self.log.lock().unwrap().recv_timeout(PATIENCE).unwrap()
    }

    fn connect(&self) -> TcpStream {
        let connection = TcpStream::connect(&self.address).unwrap();
        connection.set_read_timeout(Some(PATIENCE)).unwrap();
        connection
    }

    /// Sends exactly this, but adds `Host` and `Content-Length` where they are missing.
    fn begin(&self, line: &str, headers: &[&str], body: impl AsRef<[u8]>) -> TcpStream {
        let body = body.as_ref();
        let has = |name| headers.iter().any(|header| header.starts_with(name));
        let mut head = format!("{line} HTTP/1.1\r\nconnection: close\r\n");
        head.extend(headers.iter().map(|header| format!("{header}\r\n")));
        if !has("host:") {
            head += &format!("host: {}\r\n", self.address);
        }
        if !line.starts_with("GET") && !has("content-length:") && !has("transfer-encoding:") {
            head += &format!("content-length: {}\r\n", body.len());
        }
        let mut connection = self.connect();
        connection.write_all(&[head.as_bytes(), b"\r\n", body].concat()).unwrap();
        connection
    }

    fn send(&self, line: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Reply {
        Reply::read(self.begin(line, headers, body))
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

/// A response as it came over the wire.
#[derive(Debug)]
struct Reply {
    status: u16,
    head: String,
    body: Vec<u8>,
}

impl Reply {
    fn read(mut connection: TcpStream) -> Self {
        let mut bytes = Vec::new();
        connection.read_to_end(&mut bytes).unwrap();
        let end = bytes.windows(4).position(|end| end == b"\r\n\r\n").expect("a response");
        let body = bytes.split_off(end + 4);
        let head = String::from_utf8(bytes).unwrap();
        Self { status: head.split(' ').nth(1).unwrap().parse().unwrap(), head, body }
    }

    fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("{}", self.head))
    }

    /// Asserts that the proxy made this response, and gives its JSON.
    #[track_caller]
    fn problem(&self, status: u16, may_have_run: bool, cause: &str) -> Value {
        let json = self.json();
        assert!(self.status == status && json["httpStatus"] == status, "{} {json}", self.status);
        assert_eq!(json["mayHaveRun"], may_have_run, "{json}");
        assert!(json["message"].as_str().unwrap().contains(cause), "{json}");
        json
    }
}

/// Reads until this text has come, and gives all that was read.
fn read_until(connection: &mut TcpStream, text: &str) -> String {
    let mut read = String::new();
    while !read.contains(text) {
        let mut byte = [0];
        connection.read_exact(&mut byte).unwrap_or_else(|error| panic!("{error} after {read}"));
        read.push(byte[0].into());
    }
    read
}

/// A second server, to which the proxy must never connect.
struct Decoy {
    address: String,
    listener: TcpListener,
}

impl Decoy {
    fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self { address: listener.local_addr().unwrap().to_string(), listener }
    }

    fn was_called(&self) -> bool {
        self.listener.accept().is_ok()
    }
}
