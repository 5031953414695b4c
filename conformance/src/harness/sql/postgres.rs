//! PostgreSQL, its standbys, and a pooler in front of it.

use std::net::TcpStream;
use std::time::Duration;

use super::{Certificates, DataFolder};
use crate::harness::{Process, free_port, from_conda, wait_until};

/// One PostgreSQL server.
#[derive(Debug)]
pub struct Postgres {
    process: Process,
    port: u16,
    folder: DataFolder,
}

impl Postgres {
    /// Starts a server with its default durability.
    pub fn start() -> Self {
        Self::create_in(DataFolder::new())
    }

    /// Starts the newest PostgreSQL, from `.ci/conda postgres`.
    pub fn start_newest() -> Self {
        Self::create_in(DataFolder::with_postgres(from_conda("postgres")))
    }

    fn create_in(folder: DataFolder) -> Self {
        folder.run(
            "initdb",
            &["-D", "data", "-U", "ash", "-A", "trust", "-E", "UTF8", "--no-locale", "-N"],
        );
        Self::start_in(folder)
    }

    /// Starts a server that takes connections only over TLS.
    pub fn start_with_tls() -> (Self, Certificates) {
        let mut server = Self::start();
        let certificates = Certificates::new(&server.folder);
        server.set("ssl_cert_file", &certificates.right.display().to_string());
        server.set("ssl_key_file", &certificates.key().display().to_string());
        server.set("ssl", "on");
        let rules = server.folder.dir.path().join("data/pg_hba.conf");
        std::fs::write(rules, "hostssl all all 127.0.0.1/32 trust\n").unwrap();
        server.crash_and_restart();
        (server, certificates)
    }

    /// Starts an asynchronous standby of this server.
    pub fn start_standby(&self) -> Self {
        let installation = self.folder.installation.clone();
        let (folder, url) = (DataFolder { installation, ..DataFolder::new() }, self.url());
        folder.run("pg_basebackup", &["-D", "data", "-d", &url, "-R", "-N", "-c", "fast"]);
        Self::start_in(folder)
    }

    fn start_in(folder: DataFolder) -> Self {
        let port = free_port();
        Self { process: Self::spawn(&folder, port), port, folder }
    }

    fn spawn(folder: &DataFolder, port: u16) -> Process {
        let port = &port.to_string();
        let args = ["-D", "data", "-h", "127.0.0.1", "-p", port, "-k", ""];
        let process = Process::spawn(folder.command("postgres").args(args));
        wait_until("PostgreSQL answers", || {
            let probe = ["-h", "127.0.0.1", "-p", port, "-U", "ash", "-d", "postgres"];
            folder.command("pg_isready").args(probe).status().is_ok_and(|status| status.success())
        });
        process
    }

    /// Stops the server without a checkpoint, and starts it again.
    pub fn crash_and_restart(&mut self) {
        self.crash_for(Duration::ZERO);
    }

    /// Like [`crash_and_restart`](Self::crash_and_restart), but the server stays down for a while.
    pub fn crash_for(&mut self, downtime: Duration) {
        self.process.stop("QUIT");
        std::thread::sleep(downtime);
        self.process = Self::spawn(&self.folder, self.port);
    }

    /// Runs SQL as the superuser, and gives the rows as text.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        self.folder.run("psql", &["-XAtq", "-d", &self.url(), "-c", sql])
    }

    /// Changes a setting of the running server.
    pub fn set(&self, name: &str, value: &str) {
        self.sql(&format!("ALTER SYSTEM SET {name} = '{value}'"));
        self.sql("SELECT pg_reload_conf()");
        wait_until("the setting applies", || self.sql(&format!("SHOW {name}")) == value);
    }

    /// Lets this standby catch up with its primary, and then receive nothing more.
    pub fn stop_following(&self, primary: &Self) {
        let position = primary.sql("SELECT pg_current_wal_flush_lsn()");
        let has_caught_up = format!("SELECT pg_last_wal_replay_lsn() >= '{position}'");
        wait_until("the standby has caught up", || self.sql(&has_caught_up) == "t");
        self.set("primary_conninfo", "");
        wait_until("the standby is cut off", || {
            self.sql("SELECT count(*) FROM pg_stat_wal_receiver") == "0"
        });
    }

    /// Makes this standby a primary.
    pub fn promote(&self) {
        assert_eq!(self.sql("SELECT pg_promote()"), "t");
    }

    /// Its URL.
    pub fn url(&self) -> String {
        url(self.port)
    }
}

/// Killing it would leave its workers and shared memory behind.
impl Drop for Postgres {
    fn drop(&mut self) {
        self.process.stop("QUIT");
    }
}

fn url(port: u16) -> String {
    format!("postgres://ash@127.0.0.1:{port}/postgres")
}

/// PgBouncer in transaction mode.
#[derive(Debug)]
pub struct PgBouncer {
    _process: Process,
    port: u16,
    _folder: DataFolder,
}

impl PgBouncer {
    /// Starts it in front of a server, with these lines added to its settings.
    pub fn start(server: &Postgres, settings: &str) -> Self {
        let (folder, port) = (DataFolder::new(), free_port());
        let configuration = format!(
            "[databases]\npostgres = host=127.0.0.1 port={} user=ash\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = any\npool_mode = transaction\n{settings}\n",
            server.port
        );
        std::fs::write(folder.dir.path().join("pgbouncer.ini"), configuration).unwrap();
        let process = Process::spawn(folder.command("pgbouncer").arg("pgbouncer.ini"));
        wait_until("PgBouncer answers", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { _process: process, port, _folder: folder }
    }

    /// Its URL, with no options.
    pub fn url(&self) -> String {
        url(self.port)
    }
}
