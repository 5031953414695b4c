//! An empty store for each run, and the ways to limit or stall it.
//!
//! A limited SQL store sleeps for each row of a page or context, and a relay in front of Redis for
//! each operation. They sleep for one at a time over all connections, which takes no processor time
//! away from the callers.

use std::process::Command;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use ash_conformance::harness::{Flavor, MySql, Postgres, Redis, Relay, repository};
use clap::ValueEnum;
use tempfile::TempDir;

use crate::Way;
use crate::database::Database;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Kind {
    Postgres,
    Mariadb,
    Sqlite,
    Redis,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Postgres => "PostgreSQL",
            Self::Mariadb => "MariaDB",
            Self::Sqlite => "SQLite",
            Self::Redis => "Redis",
        }
    }
}

/// The database servers, each started when it is first needed.
#[derive(Default)]
pub struct Servers {
    postgres: OnceLock<Postgres>,
    mariadb: OnceLock<MySql>,
    databases: AtomicU32,
}

/// How many calls a second a store can take, and how those calls are signed.
#[derive(Clone, Copy)]
pub struct Limit {
    pub capacity: u32,
    pub way: Way,
}

impl Limit {
    /// A page is one inserted row. A context is one inserted and one updated.
    fn time_for_a_row(self) -> Duration {
        Duration::from_secs(1) / self.capacity / if self.way == Way::Books { 1 } else { 2 }
    }

    /// A page is a spend and a kept answer. A context also has an insert and a read.
    fn relay_to(self, redis: &Redis) -> Relay {
        let operations = if self.way == Way::Books { 2 } else { 4 };
        Relay::paced(&redis.url(), "ash:ctx:", Duration::from_secs(1) / self.capacity / operations)
    }
}

pub struct Store {
    pub url: String,
    /// The library that the server must preload, if any.
    pub preload: Option<String>,
    kind: Kind,
    limit: Option<Limit>,
    name: String,
    redis: Option<Redis>,
    _relay: Option<Relay>,
    _folder: TempDir,
}

impl Store {
    pub fn create(servers: &Servers, kind: Kind, limit: Option<Limit>) -> Self {
        let name = format!("run_{}", servers.databases.fetch_add(1, Relaxed));
        let (create, folder) = (format!("CREATE DATABASE {name}"), TempDir::new().unwrap());
        let renamed = |url: String| format!("{}/{name}", url.rsplit_once('/').unwrap().0);
        let (mut preload, mut redis, mut relay) = (None, None, None);
        let url = match kind {
            Kind::Postgres => {
                let server = servers.postgres.get_or_init(Postgres::start);
                server.sql(&create);
                renamed(server.url())
            }
            Kind::Mariadb => {
                let server = servers.mariadb.get_or_init(|| MySql::start(Flavor::MariaDb));
                server.sql(&create);
                renamed(server.url())
            }
            Kind::Sqlite => {
                preload = limit.map(|limit| build_sleep_library(&folder, limit.time_for_a_row()));
                format!("sqlite://{}/ash.db", folder.path().display())
            }
            Kind::Redis => {
                let server = redis.insert(Redis::start(""));
                relay = limit.map(|limit| limit.relay_to(server));
                relay.as_ref().map_or_else(|| server.url(), Relay::url)
            }
        };
        Self { url, preload, kind, limit, name, redis, _relay: relay, _folder: folder }
    }

    /// Adds the triggers that limit a SQL store, once the server has made the tables.
    pub async fn add_triggers(&self) {
        let Some(limit) = self.limit else { return };
        let (pause, name) = (limit.time_for_a_row().as_secs_f64(), &self.name);
        let (head, is_call) =
            ("ON ash_contexts FOR EACH ROW", "NEW.context_id NOT LIKE 'answer:%'");
        for event in ["INSERT", "UPDATE"] {
            let trigger = format!("CREATE TRIGGER slow_{event} BEFORE {event} {head}");
            let sql = match self.kind {
                Kind::Postgres => format!(
                    "CREATE OR REPLACE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN \
                         PERFORM pg_advisory_lock(1); PERFORM pg_sleep({pause}); \
                         PERFORM pg_advisory_unlock(1); RETURN NEW; END $$; \
                     {trigger} WHEN ({is_call}) EXECUTE FUNCTION slow()"
                ),
                Kind::Mariadb => format!(
                    "{trigger} IF {is_call} THEN \
                         DO GET_LOCK('{name}', 600), SLEEP({pause}), RELEASE_LOCK('{name}'); END IF"
                ),
                Kind::Sqlite => format!(
                    "{trigger} WHEN {is_call} BEGIN \
                         SELECT datetime(NEW.issued_at / 1000, 'unixepoch', 'localtime'); END"
                ),
                Kind::Redis => return,
            };
            Database::with_connections(&self.url, 1).await.run(&sql).await;
        }
    }

    /// Stops Redis, or locks the table, for this long.
    pub async fn stall(&self, length: Duration) {
        if let Some(redis) = &self.redis {
            redis.process.signal("STOP");
            tokio::time::sleep(length).await;
            return redis.process.signal("CONT");
        }
        let [lock, unlock] = match self.kind {
            Kind::Postgres => ["BEGIN; LOCK TABLE ash_contexts", "COMMIT"],
            Kind::Mariadb => ["LOCK TABLES ash_contexts WRITE", "UNLOCK TABLES"],
            Kind::Sqlite | Kind::Redis => ["BEGIN IMMEDIATE", "COMMIT"],
        };
        let admin = Database::with_connections(&self.url, 1).await;
        admin.run(lock).await;
        tokio::time::sleep(length).await;
        admin.run(unlock).await;
    }
}

fn build_sleep_library(folder: &TempDir, pause: Duration) -> String {
    let library = folder.path().join("slow_sqlite.so").display().to_string();
    let status = Command::new("cc")
        .args(["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-o", &library])
        .arg(format!("-DPAUSE_MICROSECONDS={}", pause.as_micros()))
        .arg(repository().join("conformance/benches/overload/slow_sqlite.c"))
        .status();
    assert!(status.expect("a C compiler").success());
    library
}
