//! Whatever a refusal says, the Rust client's call ends, and does not take it for a success.
//!
//! The input is the JSON of the refusals that the copies of one call get, with one on each line.
//! The last line repeats. A layer plays the server, so nothing is sent, and time is simulated.

#![no_main]

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};

use ash_client::{Client, Error};
use reqwest::{Request, Response};
use reqwest_middleware::{Middleware, Next};
use tokio::time::Instant;

const CONTEXT: &str =
    r#"{"contextId":"a","nonce":"5eca1ab1e5eca1ab1e5eca1ab1e5eca1","keepsAnswer":true}"#;
const MAX_COPIES: usize = 1000;

struct Server {
    refusals: Vec<Vec<u8>>,
    copies: AtomicUsize,
}

#[ash_store::async_trait]
impl Middleware for Server {
    async fn handle(
        &self,
        request: Request,
        _: &mut http::Extensions,
        _: Next<'_>,
    ) -> reqwest_middleware::Result<Response> {
        let (status, json) = if request.url().path() == "/ash/context" {
            (200, CONTEXT.into())
        } else {
            let copy = self.copies.fetch_add(1, Ordering::Relaxed);
            assert!(copy < MAX_COPIES, "the client sends copies without end");
            (452, self.refusals[copy.min(self.refusals.len() - 1)].clone())
        };
        let head = http::Response::builder().status(status);
        Ok(head.header("content-type", "application/json").body(json).unwrap().into())
    }
}

async fn call(server: Server) {
    let start = Instant::now();
    let client =
        Client::new(reqwest::Client::builder().no_proxy()).unwrap().time_source(move || {
            let wall_clock = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
            (wall_clock + start.elapsed(), Instant::now().into_std())
        });
    let client = client.into_middleware().with(server).build();

    let sending = client.post("http://127.0.0.1/pay").send();
    match tokio::time::timeout(Duration::from_secs(3600), sending).await.expect("an end") {
        // JSON that names no code of ASH is a handler's own response.
        Ok(response) => assert_eq!(response.status(), 452),
        Err(reqwest_middleware::Error::Middleware(error)) => {
            let error: &Error = error.downcast_ref().unwrap();
            assert!(matches!(error, Error::Refused(_)), "{error:?}");
            assert!(!format!("{error} {error:?}").is_empty());
        }
        Err(error) => panic!("{error}"),
    }
}

libfuzzer_sys::fuzz_target!(|lines: &[u8]| {
    let refusals = lines.split(|&byte| byte == b'\n').map(<[u8]>::to_vec).collect();
    // Without `enable_io`, this runtime cannot open a socket.
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    runtime.block_on(call(Server { refusals, copies: AtomicUsize::new(0) }));
});
