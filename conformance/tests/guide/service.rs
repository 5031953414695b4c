//! The guide's programs as processes, and a network that loses an answer.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{env, fs, thread};

use ash_conformance::harness::{Api, Call, Process, free_port, wait_until};
use tempfile::NamedTempFile;

pub const FRAMEWORKS: [&str; 2] = ["axum", "actix"];

/// A test that finds this variable is a [`Service`]'s process.
const FRAMEWORK_TO_SERVE: &str = "GUIDE_FRAMEWORK";

/// With this variable, the process serves a slow handler, and has that many seconds to stop.
pub const GRACE_SECONDS: &str = "GUIDE_GRACE_SECONDS";

/// The guide's `main`, in a copy of this test program.
pub struct Service {
    pub api: Api,
    pub process: Process,
    log: NamedTempFile,
}

impl Service {
    /// Starts it with these variables, and waits until it listens.
    pub fn start(framework: &str, variables: &[(&str, &str)]) -> Self {
        let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let log = NamedTempFile::new().unwrap();
        let mut command = Command::new(env::current_exe().unwrap());
        command
            .args(["--exact", "service::it_logs_its_rules_and_no_warning", "--nocapture"])
            .envs([(FRAMEWORK_TO_SERVE, framework), ("STORE", "memory"), ("REPORT_ONLY", "false")])
            .envs([("LISTEN", address.to_string().as_str()), ("NO_COLOR", "1")])
            .envs(variables.iter().copied())
            .stdout(log.reopen().unwrap());
        let process = Process::spawn(&mut command);
        wait_until("the guide's service listens", || TcpStream::connect(address).is_ok());
        Self { api: Api(address), process, log }
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// Sends a signal, once the service has installed its handlers.
    pub fn signal(&self, name: &str) {
        wait_until("it handles the signals", || handles_signals(&self.process));
        self.process.signal(name);
    }

    /// Waits until it has ended without an error, and gives its log.
    pub fn finish(mut self) -> String {
        wait_until("the service has ended", || self.process.exit_status().is_some());
        assert!(self.process.exit_status().unwrap().success(), "{}", self.log());
        self.log()
    }

    /// Its URL behind a relay that closes the connection in place of the first order's response.
    /// The flag tells whether that has happened.
    pub fn losing_one_answer(&self) -> (String, Arc<AtomicBool>) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (service, has_lost) = (self.api.0, Arc::<AtomicBool>::default());
        let flag = Arc::clone(&has_lost);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let (server, has_lost) = (TcpStream::connect(service).unwrap(), Arc::clone(&flag));
                pass(&client, &server, |_| false);
                pass(&server, &client, move |text| {
                    text.contains("order 1 ") && !has_lost.swap(true, SeqCst)
                });
            }
        });
        (url, has_lost)
    }
}

fn pass(from: &TcpStream, to: &TcpStream, is_lost: impl Fn(&str) -> bool + Send + 'static) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    thread::spawn(move || {
        let mut buffer = [0; 16 * 1024];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let bytes = &buffer[..length];
            if is_lost(&String::from_utf8_lossy(bytes)) || to.write_all(bytes).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    });
}

fn serve(framework: &str) {
    let address = env::var("LISTEN").unwrap();
    let grace = env::var(GRACE_SECONDS).map(|text| Duration::from_secs(text.parse().unwrap()));
    match (framework, grace) {
        ("axum", Ok(grace)) => crate::on_axum::run_with_slow_handler(&address, grace),
        ("axum", Err(_)) => crate::on_axum::run(),
        (_, Ok(grace)) => crate::on_actix::run_with_slow_handler(&address, grace),
        (_, Err(_)) => crate::on_actix::run(),
    }
}

#[test]
fn it_logs_its_rules_and_no_warning() {
    if let Ok(framework) = env::var(FRAMEWORK_TO_SERVE) {
        return serve(&framework);
    }
    for framework in FRAMEWORKS {
        let service = Service::start(framework, &[]);
        assert_eq!(service.api.send(&Call::new("POST /ash/context")).status, 401);
        // Without the answers layer, the first kept answer would bring a warning.
        service.api.send(&crate::steps::signed_order(service.api)).ok();
        let log = service.log();
        assert!(log.contains("keep_answers(`* /api/*`)"), "{framework}: {log}");
        assert!(!log.contains("WARN"), "{framework}: {log}");
    }
}

/// Only Linux tells. Elsewhere an earlier request has to be enough.
fn handles_signals(process: &Process) -> bool {
    const SIGINT_AND_SIGTERM: u64 = 1 << 1 | 1 << 14;
    let Ok(status) = fs::read_to_string(format!("/proc/{}/status", process.id())) else {
        return true;
    };
    let caught = status.lines().find_map(|line| line.strip_prefix("SigCgt:"));
    let mask = caught.map(|mask| u64::from_str_radix(mask.trim(), 16).unwrap());
    mask.is_none_or(|mask| mask & SIGINT_AND_SIGTERM == SIGINT_AND_SIGTERM)
}
