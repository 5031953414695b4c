//! How the guide's programs stop.

use std::io::Write;
use std::path::Path;
use std::time::{Duration, Instant};

use ash_conformance::harness::{Call, Connection, wait_until};
use ash_server::Builder;
use ash_server::adapter::Adapter;
use ash_store::MemoryStore;
use tempfile::TempDir;
use tokio::net::TcpSocket;

use crate::service::{FRAMEWORKS, GRACE_SECONDS, Service};
use crate::steps::signed_order;

/// Sets up a service's process for [`slow_handler`].
pub fn ash<A: Adapter>() -> A {
    tracing_subscriber::fmt().init();
    Builder::new(MemoryStore::new()).keep_answers("* /api/*").build().unwrap()
}

/// Ends once the file exists whose path is the JSON body.
pub async fn slow_handler(body: String) -> &'static str {
    let gate: String = serde_json::from_str(&body).unwrap();
    tracing::info!("the handler began");
    while !Path::new(&gate).exists() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    tracing::info!("the handler ended");
    "done"
}

/// A service whose handler is under way, and the folder of the file `open` that lets it end.
fn busy_service(framework: &str, grace_seconds: &str) -> (Service, Connection, TempDir) {
    let service = Service::start(framework, &[(GRACE_SECONDS, grace_seconds)]);
    let (mut connection, folder) = (service.api.connect(), TempDir::new().unwrap());
    let gate = serde_json::to_string(&folder.path().join("open")).unwrap();
    let call = service.api.sign(Call::new("POST /api/slow").json(gate));
    connection.0.write_all(&call.to_bytes()).unwrap();
    wait_until("the handler has begun", || service.log().contains("the handler began"));
    (service, connection, folder)
}

/// Sends `SIGTERM`, gives the service time to exit too early, and then lets its handler end.
fn stop_and_open(service: &Service, folder: &TempDir) {
    service.signal("TERM");
    std::thread::sleep(Duration::from_millis(300));
    std::fs::write(folder.path().join("open"), "").unwrap();
}

#[test]
fn an_idle_service_stops_on_either_signal() {
    for framework in FRAMEWORKS {
        for signal in ["TERM", "INT"] {
            let service = Service::start(framework, &[]);
            service.api.send(&signed_order(service.api)).ok();
            service.signal(signal);
            let log = service.finish();
            assert!(log.contains("stopped calls_left=0"), "{framework}, {signal}: {log}");
        }
    }
}

#[test]
fn a_caller_who_waits_gets_the_response() {
    for framework in FRAMEWORKS {
        let (service, mut connection, folder) = busy_service(framework, "600");
        stop_and_open(&service, &folder);
        assert_eq!(connection.receive().ok().text(), "done");
        drop(connection);
        assert!(service.finish().contains("stopped calls_left=0"), "{framework}");
    }
}

#[test]
fn a_handler_whose_caller_hung_up_runs_to_its_end() {
    for framework in FRAMEWORKS {
        let (service, Connection(socket), folder) = busy_service(framework, "600");
        // actix-web takes an orderly close for a client that still listens, so reset the connection.
        TcpSocket::from_std_stream(socket).set_zero_linger().unwrap();
        stop_and_open(&service, &folder);
        let log = service.finish();
        let is_whole = log.contains("the handler ended") && log.contains("stopped calls_left=0");
        assert!(is_whole, "{framework}: {log}");
    }
}

#[test]
fn a_hung_handler_is_counted_once_the_grace_period_is_over() {
    for framework in FRAMEWORKS {
        let (service, _connection, _folder) = busy_service(framework, "1");
        let start = Instant::now();
        service.signal("TERM");
        let log = service.finish();
        assert!(start.elapsed() >= Duration::from_secs(1));
        assert!(log.contains("stopped calls_left=1"), "{framework}: {log}");
    }
}
