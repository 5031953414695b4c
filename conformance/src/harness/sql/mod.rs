//! PostgreSQL, PgBouncer, MySQL and MariaDB, each in a new data folder.

mod mysql;
mod postgres;

use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

pub use mysql::{Flavor, MariaDb, MySql};
pub use postgres::{PgBouncer, Postgres};

/// The account `nobody`. None of the servers runs as root.
const NOBODY: u32 = 65534;

#[derive(Debug)]
struct DataFolder {
    dir: TempDir,
    as_nobody: bool,
    /// An installation to take the programs from, in place of the system's.
    installation: Option<PathBuf>,
}

impl DataFolder {
    fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let as_nobody = dir.path().metadata().unwrap().uid() == 0;
        if as_nobody {
            chown(dir.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        Self { dir, as_nobody, installation: None }
    }

    /// Uses the PostgreSQL in this folder, or a copy of it if `nobody` may not enter the folder.
    fn with_postgres(installation: PathBuf) -> Self {
        let mut folder = Self { installation: Some(installation.clone()), ..Self::new() };
        if folder.command("postgres").arg("--version").status().is_err() {
            let copy = folder.dir.path().join("installation");
            output_of(Command::new("cp").arg("-R").arg(installation).arg(&copy));
            folder.installation = Some(copy);
        }
        folder
    }

    /// Debian keeps the servers off the `PATH` of most users.
    fn command(&self, program: &str) -> Command {
        let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
        let folders =
            versions.map(|version| version.path().join("bin")).chain([PathBuf::from("/usr/sbin")]);
        let found = folders.map(|folder| folder.join(program)).filter(|path| path.exists()).max();
        let chosen = self.installation.as_ref().map(|folder| folder.join("bin").join(program));
        let mut command =
            self.command_as_caller(chosen.or(found).unwrap_or_else(|| program.into()));
        if self.as_nobody {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    /// For a program in a folder that `nobody` may be unable to enter.
    fn command_as_caller(&self, program: PathBuf) -> Command {
        let mut command = Command::new(program);
        command.current_dir(self.dir.path()).stdout(Stdio::null()).stderr(Stdio::null());
        command
    }

    #[track_caller]
    fn run(&self, program: &str, args: &[&str]) -> String {
        output_of(self.command(program).args(args))
    }

    /// Makes `NAME.key` and the self-signed `NAME.crt` for 127.0.0.1, and gives the latter's path.
    fn certificate(&self, name: &str) -> PathBuf {
        let request = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -subj /CN={name} \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE \
             -keyout {name}.key -out {name}.crt"
        );
        self.run("openssl", &request.split(' ').collect::<Vec<_>>());
        self.dir.path().join(format!("{name}.crt"))
    }
}

/// Runs a program to its end, and gives what it printed.
#[track_caller]
fn output_of(command: &mut Command) -> String {
    let output = command.stdout(Stdio::piped()).stderr(Stdio::piped()).output();
    let program = command.get_program().display();
    let output = output.unwrap_or_else(|error| panic!("cannot start {program}: {error}"));
    assert!(output.status.success(), "{program}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8_lossy(&output.stdout).trim().into()
}

/// The files that a client of a server with TLS may be told to trust.
#[derive(Debug)]
pub struct Certificates {
    /// The server's own, which names 127.0.0.1 alone.
    pub right: PathBuf,
    /// One for the same address, with another key.
    pub wrong: PathBuf,
}

impl Certificates {
    fn new(folder: &DataFolder) -> Self {
        Self { right: folder.certificate("server"), wrong: folder.certificate("other") }
    }

    fn key(&self) -> PathBuf {
        self.right.with_extension("key")
    }
}
