//! The `ash` command, run as a user runs it.

#![cfg(test)]

mod demo;
mod idempotent;
mod like_curl;
mod offline;
mod proxy;
mod request;
mod responses;

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

const NONCE: &str = "00112233445566778899aabbccddeeff";

struct Run {
    code: i32,
    out: String,
    err: String,
}

impl Run {
    fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("{}{}", self.out, self.err))
    }
}

/// Splits `line` at spaces.
fn ash_with(line: &str, stdin: &[u8]) -> Run {
    run(Command::new(env!("CARGO_BIN_EXE_ash")).args(line.split(' ')), stdin)
}

fn run(command: &mut Command, stdin: &[u8]) -> Run {
    let mut child = command
        .env("ASH_NONCE", NONCE)
        .env("NO_PROXY", "127.0.0.1")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // A command that does not read its input may have ended already.
    let _ = child.stdin.take().unwrap().write_all(stdin);
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Run { code: output.status.code().unwrap(), out: text(output.stdout), err: text(output.stderr) }
}

fn ash(line: &str) -> Run {
    ash_with(line, b"")
}

/// An application on a free port of loopback, until this is dropped.
struct Server {
    url: String,
    _runtime: tokio::runtime::Runtime,
}

impl Server {
    fn start(app: axum::Router) -> Self {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        runtime.spawn(axum::serve(listener, app).into_future());
        Self { url, _runtime: runtime }
    }
}
