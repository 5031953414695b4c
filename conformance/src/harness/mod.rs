//! Real servers on free loopback ports, and a client that sends exactly what it is told.

mod pages;
mod process;
mod redis;
mod relay;
mod signing_proxy;
mod sql;
mod wire;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use pages::Pages;
pub use process::{Process, ReferenceServer, free_port};
pub use redis::{Cluster, Redis, Sentinel};
pub use relay::Relay;
pub use signing_proxy::SigningProxy;
pub use sql::{Certificates, Flavor, MariaDb, MySql, PgBouncer, Postgres};
pub use wire::{Answer, Api, Call, Connection, context, race};

/// Lets reqwest and Redis make TLS clients, whichever features the build has merged.
pub fn install_tls() {
    #[allow(deprecated, reason = "ring has no post-quantum key exchange, but is built already")]
    let _ = rustls::crypto::ring::default_provider().install_default();
}

/// The repository's top folder.
pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// The folder in which `.ci/conda` has installed a set of programs, such as `valkey`.
#[track_caller]
fn from_conda(set: &str) -> PathBuf {
    let folder = repository().join("target").join(set).canonicalize();
    folder.unwrap_or_else(|_| panic!("run `.ci/conda {set}` first"))
}

/// Waits up to a minute for something to come about.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}
