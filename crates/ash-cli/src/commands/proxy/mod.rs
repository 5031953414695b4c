//! `ash proxy`: the Rust client behind a listener, for callers that cannot sign.
//!
//! [`relay`] takes each call through these steps:
//!
//! 1. [`guard`] refuses a request that a web page has made.
//! 2. [`upstream`] addresses the request to the upstream, and decides whether to sign it.
//! 3. [`body`] reads the body of a request that is to be signed.
//! 4. The client sends it, and fetches a lost answer again.
//! 5. [`ending`] passes the response on, or puts a [`problem`] in its place.
//! 6. [`log`] writes one line.

mod body;
mod ending;
mod guard;
mod hop_by_hop;
mod log;
mod problem;
mod relay;
mod server;
mod upstream;

use std::net::SocketAddr;
use std::time::Duration;

use ash_client::Client;
use ash_scope_policy::Pattern;
use clap::Args;
use serde_json::json;
use tokio::net::TcpListener;

use super::header_flags::HeaderFlags;
use super::progress;
use crate::output::{self, Failure, Report};
use relay::Relay;
use server::StopSignals;
use upstream::Upstream;

/// The proxy sets no other timeout. Once it is connected, the caller decides how long to wait.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// The URLs and headers may hold credentials. They are plain strings, because clap would quote them
/// in a parse error.
#[derive(Args)]
pub(crate) struct Proxy {
    /// The API's origin, such as https://api.example.com. Every request goes there
    #[arg(long, value_name = "URL")]
    #[allow(rustdoc::bare_urls, reason = "this is the text of --help")]
    upstream: String,
    /// The address to listen on. Whoever can reach it can have requests signed
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080")]
    #[arg(value_parser = parse_address)]
    listen: SocketAddr,
    /// Sign only these routes, such as 'POST /api/*'. It may repeat [default: all]
    #[arg(long, value_name = "PATTERN")]
    sign: Vec<Pattern>,
    /// Where contexts come from: a path on the upstream, or a URL
    #[arg(long, value_name = "URL", default_value = "/ash/context")]
    context_url: String,
    /// A header for every request, in place of the caller's. 'NAME:' removes one, and @FILE reads
    /// one from each line
    #[arg(short = 'H', long, value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// How long to try to fetch a lost answer, if the server keeps answers. 0 turns that off
    #[arg(long, value_name = "SECONDS", default_value_t = 15)]
    settle_within: u32,
}

impl Proxy {
    pub(crate) async fn run(self, as_json: bool) -> Result<Report, Failure> {
        let headers = HeaderFlags::parse(&self.header)?;
        let upstream = Upstream::new(&self.upstream, &self.context_url, self.sign, headers)?;
        let mut http = super::http_client().connect_timeout(CONNECT_TIMEOUT);
        // Ignore `HTTP_PROXY` for a local upstream. It may point at this proxy, which would loop.
        if upstream.is_loopback() {
            http = http.no_proxy();
        }
        let client = Client::new(http)?
            .context_url(&self.context_url)
            .settle_within(Duration::from_secs(self.settle_within.into()))
            .on_send(progress::note_request);

        let internal = |error: std::io::Error| Failure::internal(&error);
        let signals = StopSignals::listen().map_err(internal)?;
        let listener = TcpListener::bind(self.listen).await.map_err(|error| {
            Failure::usage(format!("cannot listen on {}: {error}", self.listen))
        })?;
        let address = listener.local_addr().map_err(internal)?;
        if upstream.is_at(address) {
            return Err(Failure::usage(
                "--upstream is the proxy's own address; choose another with --listen".to_owned(),
            ));
        }
        announce(address, as_json).map_err(internal)?;

        let relay = Relay::new(client, upstream, as_json);
        server::serve(listener, relay, signals).await.map_err(internal)?;
        Ok(Report::new("", json!({})))
    }
}

/// Parses `--listen`. The only host name that it takes is `localhost`.
fn parse_address(text: &str) -> Result<SocketAddr, &'static str> {
    let address = match text.strip_prefix("localhost:") {
        Some(port) => format!("127.0.0.1:{port}").parse(),
        None => text.parse(),
    };
    address.map_err(|_| "write an IP address and a port, such as 127.0.0.1:8080")
}

fn announce(address: SocketAddr, as_json: bool) -> std::io::Result<()> {
    if !guard::is_loopback_address(address.ip()) {
        let warning = "other machines can reach this address, and the proxy signs for any caller";
        log::notice(&format!("warning: {warning}"), as_json);
    }
    let url = format!("http://{address}");
    let line =
        if as_json { json!({ "url": url }).to_string() } else { format!("listening on {url}") };
    output::print(format!("{line}\n").as_bytes())
}
