//! A process of `ash proxy`.

use std::io::BufRead;
use std::path::Path;
use std::process::{Command, Stdio};

use super::{Api, Process};

/// `ash proxy` on a free port, killed on drop.
#[derive(Debug)]
pub struct SigningProxy {
    /// Where it listens.
    pub api: Api,
    /// The process.
    pub process: Process,
}

impl SigningProxy {
    /// Starts the `ash` that was built beside the `reference-server` binary. Cargo gives a test only
    /// the paths of its own package's binaries.
    pub fn start(reference_server: &str, upstream: Api, flags: &[&str]) -> Self {
        let name = format!("ash{}", std::env::consts::EXE_SUFFIX);
        let binary = Path::new(reference_server).with_file_name(name);
        assert!(binary.exists(), "build {} first, with `cargo build --bin ash`", binary.display());

        let mut command = Command::new(binary);
        command.args(["proxy", "--listen", "127.0.0.1:0", "--upstream", &upstream.url("")]);
        let (process, _, mut output) =
            Process::spawn_piped(command.args(flags).stderr(Stdio::null()));
        let mut line = String::new();
        output.read_line(&mut line).expect("a line");
        let address = line.trim_end().strip_prefix("listening on http://");
        let address = address.unwrap_or_else(|| panic!("the proxy did not start with {flags:?}"));
        Self { api: Api(address.parse().expect("an address")), process }
    }
}
