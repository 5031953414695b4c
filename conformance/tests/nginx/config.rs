//! nginx, as `docs/deployment.md` sets it up. The fleet's tests use this file too.

use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use ash_conformance::harness::{Api, Process, free_port, wait_until};
use tempfile::TempDir;

pub const PAGE: &str = include_str!("../../../docs/deployment.md");

/// What the page's Rust block sets, as the reference server's flags and variables.
pub const PREFIX: [&str; 2] = ["--public-prefix", "/v1"];
pub const TRUST_NGINX: [(&str, &str); 2] =
    [("ASH_TRUST_PROXY", "true"), ("ASH_TRUSTED_PROXIES", "127.0.0.1")];

/// The page's `nginx` block.
pub struct Config(String);

impl Config {
    pub fn of_the_page() -> Self {
        let (_, rest) = PAGE.split_once("```nginx\n").expect("an nginx block");
        Self(rest.split_once("```").expect("the block's end").0.to_owned())
    }

    /// With other text in place of some that the page has once.
    #[track_caller]
    pub fn with(self, old: &str, new: &str) -> Self {
        assert_eq!(self.0.matches(old).count(), 1, "the page must have {old:?} once");
        Self(self.0.replace(old, new))
    }

    pub fn start_before(self, [first, second]: [SocketAddr; 2]) -> Nginx {
        let folder = tempfile::tempdir().unwrap();
        let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let Self(http) = self
            .with("/var/cache/nginx/api", "cache")
            .with("127.0.0.1:3000", &first.to_string())
            .with("127.0.0.1:3001", &second.to_string())
            .with("127.0.0.1:8080;", &format!("{address};"));
        let temporary = ["client_body", "fastcgi", "proxy", "scgi", "uwsgi"]
            .map(|kind| format!("{kind}_temp_path {kind};\n"))
            .concat();
        // As one process, nginx leaves no worker behind when it is killed.
        let whole = format!(
            "daemon off; master_process off; pid pid; error_log stderr crit; events {{}}\n\
             http {{\naccess_log off;\n{temporary}{http}}}\n"
        );
        std::fs::write(folder.path().join("nginx.conf"), whole).unwrap();

        let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default());
        let mut command = Command::new("nginx");
        command.env("PATH", path).args(["-e", "stderr", "-c", "nginx.conf", "-p"]);
        let process = Process::spawn(command.arg(folder.path()));
        wait_until("nginx listens", || TcpStream::connect(address).is_ok());
        Nginx { api: Api(address), _process: process, _folder: folder }
    }
}

/// A running nginx, stopped on drop.
pub struct Nginx {
    pub api: Api,
    _process: Process,
    _folder: TempDir,
}
