//! Relays between wallets and PostgreSQL, which hold a transfer at its `COMMIT` for a test to kill.

use std::io::{self, Read, Write as _};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use ash_conformance::harness::wait_until;

use super::database::Database;
use super::start_wallet;
use crate::rig::{Fleet, Listener, Write};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Moment {
    /// The wallet has sent `COMMIT`, and PostgreSQL never gets it.
    BeforeCommit,
    /// PostgreSQL has committed, and the wallet never hears so.
    AfterCommit,
}

impl Moment {
    pub const ALL: [Self; 2] = [Self::BeforeCommit, Self::AfterCommit];
}

/// A transfer whose wallet waits for the reply to its `COMMIT`.
struct Caught {
    instance: usize,
    write: Write,
}

type Armed = Mutex<Option<(Moment, mpsc::Sender<Caught>)>>;

/// Two wallets, each with a relay of its own to PostgreSQL.
pub struct TrappedWallets {
    pub fleet: Fleet,
    armed: Arc<Armed>,
    _relays: [Listener; 2],
}

/// What [`TrappedWallets::kill_at`] did.
pub struct Kill {
    pub instance: usize,
    pub write: Write,
    /// Just before the signal was sent.
    pub at: Instant,
}

impl TrappedWallets {
    pub fn start(postgres: &str, store: &str) -> Self {
        let address: SocketAddr =
            postgres.split(['@', '/']).find_map(|it| it.parse().ok()).unwrap();
        let armed = Arc::<Armed>::default();
        let relays = [0, 1].map(|instance| {
            let armed = Arc::clone(&armed);
            Listener::start(move |wallet| relay(instance, &wallet, address, &armed))
        });
        let through = |relay: &Listener| {
            start_wallet(&postgres.replace(&address.to_string(), &relay.address.to_string()), store)
        };
        let fleet = Fleet { instances: relays.iter().map(through).collect() };
        Self { fleet, armed, _relays: relays }
    }

    /// Kills the instance that is next to commit a transfer. `start` runs once the trap is set.
    pub fn kill_at(&mut self, moment: Moment, database: &Database, start: impl FnOnce()) -> Kill {
        let (report, reports) = mpsc::channel();
        *self.armed.lock().unwrap() = Some((moment, report));
        start();
        let Caught { instance, write } =
            reports.recv_timeout(Duration::from_secs(60)).expect("a transfer's COMMIT");

        let is_committed = || database.has_transfer(&write.key());
        match moment {
            Moment::BeforeCommit => assert!(!is_committed()),
            Moment::AfterCommit => wait_until("the transfer is committed", is_committed),
        }
        let at = Instant::now();
        self.fleet.instances[instance].server.process.stop("KILL");
        Kill { instance, write, at }
    }
}

fn relay(
    instance: usize,
    wallet: &TcpStream,
    postgres: SocketAddr,
    armed: &Armed,
) -> io::Result<()> {
    let postgres = &TcpStream::connect(postgres)?;
    postgres.set_nodelay(true)?;
    let is_caught = &AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let _ = for_each_chunk(postgres, |reply| match is_caught.load(SeqCst) {
                true => Ok(()),
                false => { wallet }.write_all(reply),
            });
            wallet.shutdown(Shutdown::Both)
        });
        // The transfer whose key was last sent on this connection.
        let mut current = None;
        let _ = for_each_chunk(wallet, |bytes| {
            let text = String::from_utf8_lossy(bytes);
            current = Write::named_in(&text).or(current);
            if text.ends_with("COMMIT\0")
                && let Some(write) = current
                && let Some((moment, report)) = armed.lock().unwrap().take()
            {
                is_caught.store(true, SeqCst);
                report.send(Caught { instance, write }).map_err(io::Error::other)?;
                if moment == Moment::BeforeCommit {
                    return Ok(());
                }
            }
            { postgres }.write_all(bytes)
        });
        postgres.shutdown(Shutdown::Both)
    })
}

fn for_each_chunk(
    mut from: &TcpStream,
    mut pass: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = [0; 16 * 1024];
    loop {
        match from.read(&mut buffer)? {
            0 => return Ok(()),
            length => pass(&buffer[..length])?,
        }
    }
}
