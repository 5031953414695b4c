//! The parts that the tests put together: stores, instances, a gateway, clients and their traffic.

mod balancer;
mod calls;
mod clients;
mod driver;
mod driver_process;
mod faults;
mod fleet;
mod gateway;
mod listener;
mod store;
mod traffic;

pub use balancer::tcp_balancer;
pub use calls::{Ledger, Record, Write};
pub use clients::{Client, Clients, Language};
pub use driver::{Ending, rust_client};
pub use driver_process::DriverProcess;
pub use faults::Fault;
pub use fleet::{Fleet, Instance, built};
pub use gateway::{Gateway, Passage, Reply};
pub use listener::Listener;
pub use store::Store;
pub use traffic::Traffic;

use std::io::Write as _;
use std::ops::Range;
use std::time::Instant;

use ash_conformance::harness::{Api, Call, Connection, wait_until};

pub fn overlap(a: &Range<Instant>, b: &Range<Instant>) -> bool {
    a.start <= b.end && b.start <= a.end
}

/// Sends a signed call whose handler is slow, and returns once its context is spent. Gives the
/// connection on which the handler will answer.
pub fn start_handler(api: Api, signed: &Call) -> Connection {
    let mut copies = [api.connect(), api.connect()];
    copies.iter_mut().for_each(|copy| copy.0.write_all(&signed.to_bytes()).unwrap());
    // The copy that loses is refused at once, which shows that the other has spent the context.
    let has_reply = |Connection(socket): &Connection| {
        socket.set_nonblocking(true).unwrap();
        let has_reply = socket.peek(&mut [0]).is_ok();
        socket.set_nonblocking(false).unwrap();
        has_reply
    };
    wait_until("one copy is refused", || copies.iter().any(has_reply));
    let [first, second] = copies;
    if has_reply(&first) { second } else { first }
}
