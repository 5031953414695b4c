//! The stores, on real servers that the tests start and stop.

/// Runs a function of a `Flavor` as two tests, one on MySQL and one on MariaDB. A test that needs
/// more than the server gives its own reasons for being ignored.
macro_rules! on_mysql_and_mariadb {
    ($test:ident) => {
        on_mysql_and_mariadb!($test, "needs MySQL, from .ci/mysql", "needs MariaDB");
    };
    ($test:ident, $mysql_reason:literal, $mariadb_reason:literal) => {
        mod $test {
            use ash_conformance::harness::Flavor;

            #[test]
            #[ignore = $mysql_reason]
            fn mysql() {
                super::$test(Flavor::MySql);
            }

            #[test]
            #[ignore = $mariadb_reason]
            fn mariadb() {
                super::$test(Flavor::MariaDb);
            }
        }
    };
}

mod contract;
mod faults;
mod fixtures;
mod load;
mod memory;
mod newest;
mod pages;
mod redis;
mod released;
mod shedding;
mod sql;
mod third_party;

use std::time::Duration;

use ash_conformance::harness::{Call, ReferenceServer};
use ash_core::Mode;
use ash_core::book::{BookId, BookKey};
use ash_store::{Book, UnixMillis};

const LIFETIME: Duration = Duration::from_secs(300);
const NO_FENCE: &str = "?dangerously_disable_failover_fence=true";

/// A `reference-server` process with books, on a store.
fn server(framework: &str, store: &str) -> ReferenceServer {
    let binary = env!("CARGO_BIN_EXE_reference-server");
    ReferenceServer::start(binary, &["--books", "--framework", framework, "--store", store], &[])
}

fn echo() -> Call {
    Call::new("POST /api/echo").json(r#"{"amount":1}"#)
}

fn book() -> Book {
    let (id, key, now) =
        (BookId::generate().unwrap(), BookKey::generate().unwrap(), UnixMillis::now());
    Book::new(id, key, Mode::Balanced, now, now + LIFETIME)
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Runtime::new().unwrap().block_on(future)
}

/// The URL of a SQLite file that does not exist yet.
fn sqlite() -> (tempfile::TempDir, String) {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite://{}/ash.db", folder.path().display());
    (folder, url)
}
