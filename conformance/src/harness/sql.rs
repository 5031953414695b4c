//! PostgreSQL and MariaDB, each in a new data folder.

use std::net::TcpStream;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use super::{Process, free_port, wait_until};

/// The account `nobody`. Neither server runs as root.
const NOBODY: u32 = 65534;

#[derive(Debug)]
struct DataFolder {
    dir: TempDir,
    as_nobody: bool,
}

impl DataFolder {
    fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let as_nobody = dir.path().metadata().unwrap().uid() == 0;
        if as_nobody {
            chown(dir.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        Self { dir, as_nobody }
    }

    /// Debian keeps the servers off the `PATH` of most users.
    fn command(&self, program: &str) -> Command {
        let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let folders =
            versions.map(|version| version.path().join("bin")).chain([PathBuf::from("/usr/sbin")]);
        let found = folders.map(|folder| folder.join(program)).filter(|path| path.exists()).max();
        let mut command = Command::new(found.unwrap_or_else(|| program.into()));
        command.current_dir(self.dir.path()).stdout(Stdio::null()).stderr(Stdio::null());
        if self.as_nobody {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    fn run(&self, program: &str, args: &[&str]) {
        let output = self.command(program).args(args).stderr(Stdio::piped()).output();
        let output = output.unwrap_or_else(|error| panic!("cannot start {program}: {error}"));
        assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    }
}

/// One PostgreSQL server.
#[derive(Debug)]
pub struct Postgres {
    process: Process,
    port: String,
    folder: DataFolder,
}

impl Postgres {
    /// Starts a server with its default durability.
    pub fn start() -> Self {
        let (folder, port) = (DataFolder::new(), free_port().to_string());
        folder.run(
            "initdb",
            &["-D", "data", "-U", "ash", "-A", "trust", "-E", "UTF8", "--no-locale", "-N"],
        );
        Self { process: Self::spawn(&folder, &port), port, folder }
    }

    fn spawn(folder: &DataFolder, port: &str) -> Process {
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
        self.process.stop("QUIT");
        self.process = Self::spawn(&self.folder, &self.port);
    }

    /// Its URL.
    pub fn url(&self) -> String {
        format!("postgres://ash@127.0.0.1:{}/postgres", self.port)
    }
}

/// Killing it would leave its workers and shared memory behind.
impl Drop for Postgres {
    fn drop(&mut self) {
        self.process.stop("QUIT");
    }
}

/// One MariaDB server.
#[derive(Debug)]
pub struct MariaDb {
    _process: Process,
    port: u16,
    _folder: DataFolder,
}

impl MariaDb {
    /// Starts a server with its default durability and character set.
    pub fn start() -> Self {
        let (folder, port) = (DataFolder::new(), free_port());
        let path = folder.dir.path().display();
        let (data, temporary) = (format!("--datadir={path}/data"), format!("--tmpdir={path}"));
        let common = ["--no-defaults", &data, &temporary, "--innodb-log-file-size=16M"];
        folder.run(
            "mariadb-install-db",
            &[&common[..], &["--auth-root-authentication-method=normal"]].concat(),
        );

        let network = [
            "--bind-address=127.0.0.1",
            &format!("--port={port}"),
            &format!("--socket={path}/socket"),
        ];
        let process = Process::spawn(folder.command("mariadbd").args(common).args(network));
        wait_until("MariaDB answers", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        Self { _process: process, port, _folder: folder }
    }

    /// Its URL.
    pub fn url(&self) -> String {
        format!("mysql://root@127.0.0.1:{}/test", self.port)
    }
}
