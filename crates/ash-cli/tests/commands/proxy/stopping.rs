//! SIGTERM and Ctrl-C.

#![cfg(unix)]

use std::net::TcpStream;
use std::process::Command;
use std::time::{Duration, Instant};

use super::{Api, PATIENCE, Proxy, Reply, read_until};

impl Proxy {
    fn signal(&self, name: &str) {
        let id = self.process.id().to_string();
        let kill = Command::new("sh").args(["-c", r#"kill -s "$0" "$1""#, name, &id]).status();
        assert!(kill.unwrap().success());
    }

    fn exit_code(&mut self) -> Option<i32> {
        self.process.wait().unwrap().code()
    }
}

#[test]
fn an_idle_connection_does_not_hold_the_proxy_up() {
    let api = Api::start();
    for signal in ["TERM", "INT"] {
        let mut proxy = Proxy::start(&api.url, &[]);
        let _idle = proxy.connect();
        assert_eq!(proxy.send("GET /api/echo", &[], "").status, 200);
        let start = Instant::now();
        proxy.signal(signal);
        assert_eq!(proxy.exit_code(), Some(0));
        assert!(start.elapsed() < Duration::from_secs(25), "it waited for all of its grace");
    }
}

#[test]
fn a_call_in_flight_is_finished_even_if_its_answer_is_lost_meanwhile() {
    let api = Api::start();
    let mut proxy = Proxy::start(&api.url, &[]);
    let connection = proxy.begin("POST /api/wait", &["x-lose-once: 504"], "");
    api.wait_for_runs(1);
    proxy.signal("TERM");
    let deadline = Instant::now() + PATIENCE;
    while TcpStream::connect(&proxy.address).is_ok() {
        assert!(Instant::now() < deadline, "it still accepts connections");
        std::thread::sleep(Duration::from_millis(10));
    }

    api.open_gate();
    assert_eq!(Reply::read(connection).body, b"waited");
    assert_eq!((proxy.exit_code(), api.runs()), (Some(0), 1));
}

#[test]
fn a_second_signal_tells_each_caller_whether_its_call_may_have_run() {
    let api = Api::start();
    let mut proxy = Proxy::start(&api.url, &[]);
    let mut stream = proxy.begin("GET /api/events", &[], "");
    read_until(&mut stream, "data: 0");
    proxy.next_log_line();
    let mut unsent =
        proxy.begin("POST /api/echo", &["content-length: 1", "expect: 100-continue"], "");
    read_until(&mut unsent, "100 Continue\r\n\r\n");
    let running = proxy.begin("POST /api/wait", &[], "");
    api.wait_for_runs(2);

    proxy.signal("TERM");
    assert!(proxy.next_log_line().starts_with("stopping"));
    proxy.signal("TERM");
    let json = Reply::read(running).problem(452, true, "the proxy was stopped");
    assert_eq!(json["contextId"], api.last_context_id());
    Reply::read(unsent).problem(502, false, "the proxy was stopped");
    assert_eq!(proxy.exit_code(), Some(0));
}
